"""Write a model's index for a recording, or for each in a folder, as time_s,index,quality,...

In a folder, a file that cannot be read stops no other, and a second run skips what is done.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from doa_dl.cli.arguments import (
    MODEL_HELP,
    add_covariates,
    add_jobs,
    add_reading,
    check_output,
    covariates_for,
    jobs_of,
    read_options,
)
from doa_dl.errors import require

_SIMULATED = "The model was trained on simulated data: its index says nothing about a patient."
_DECLINED = {
    "unfamiliar": "not EEG that this model can vouch for",
    "uncertain": "the patient may be waking, or the signal is too poor",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    parser.add_argument("recording", type=Path, metavar="RECORDING|FOLDER")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv|DIR")
    add_jobs(parser)
    add_reading(parser)
    add_covariates(parser)


def run(arguments: Namespace) -> None:
    from doa_dl.recordings.formats.mne_raw import FOLDER_SUFFIXES

    is_folder = arguments.recording.is_dir() and arguments.recording.suffix.lower() not in FOLDER_SUFFIXES
    (_predict_folder if is_folder else _predict_file)(arguments)


def _predict_folder(arguments: Namespace) -> None:
    from doa_dl.progress import Progress
    from doa_dl.report.formatting import counted
    from doa_dl.study.predicting import predict_folder
    from doa_dl.study.reading import IndexReader, require_no_problems

    options, reader = read_options(arguments), IndexReader(arguments.model, arguments.plugin)
    given = covariates_for(arguments, reader.model.method.covariates)
    require(not given, f"a folder's patients differ: give their {' and '.join(given)} in its manifest")
    with Progress() as progress:
        written, skipped, problems = predict_folder(
            reader, arguments.recording, arguments.out, options, jobs_of(arguments), progress
        )
    print(f"{arguments.out}: {counted(written, 'table')} written" + f", and {skipped} skipped as done" * bool(skipped))
    if reader.model.card.get("simulated"):
        print(_SIMULATED)
    require_no_problems(problems, written + skipped + len(problems))


def _predict_file(arguments: Namespace) -> None:
    from doa_dl.files import write_csv
    from doa_dl.locations import model_path
    from doa_dl.recordings.montage import options_for
    from doa_dl.recordings.reading import checked_file, read_file, warn_of_doubts
    from doa_dl.study.reading import IndexReader

    require(arguments.jobs is None, "--jobs is for a folder of recordings")
    options = read_options(arguments)
    with checked_file(arguments.recording):  # before the seconds that a checkpoint takes to load
        pass
    check_output(arguments.out, arguments.recording, model_path(arguments.model))
    reader = IndexReader(arguments.model)
    model, covariates = reader.model, covariates_for(arguments, reader.model.method.covariates)
    recording = read_file(arguments.recording, options_for(model.method.channels, options), with_labels=False)
    warn_of_doubts(recording.source, recording.doubts)
    table = reader.table(replace(recording, covariates=covariates), arguments.amplifier)
    write_csv(arguments.out, table)
    print(f"{arguments.out}: {len(table)} rows, {table['index'].notna().mean():.1%} with an index")
    if "channel" in table:
        shares = table["channel"].value_counts(normalize=True).drop("", errors="ignore")
        print("".join(f"{share:.1%} are from {name}.\n" for name, share in shares.items()), end="")
    for status, reason in _DECLINED.items():
        if share := (table["status"] == status).mean():
            print(f"{share:.1%} are blank as {status}: {reason}.")
    if model.card.get("simulated"):
        print(_SIMULATED)
