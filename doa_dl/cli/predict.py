"""Write a model's index for one recording, as time_s,index,quality,..."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from doa_dl.cli.arguments import MODEL_HELP, add_covariates, add_reading, check_output, covariates_for, read_options

_DECLINED = {"unfamiliar": "not EEG that this model can vouch for", "uncertain": "the interval is too wide to use"}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    add_reading(parser)
    add_covariates(parser)


def run(arguments: Namespace) -> None:
    from doa_dl.files import write_csv
    from doa_dl.locations import model_path
    from doa_dl.monitor.opening import ExportedModel
    from doa_dl.recordings.montage import options_for, under_names_of
    from doa_dl.recordings.reading import checked_file, read_file, warn_of_doubts
    from doa_dl.runs.loading import load_model

    check_output(arguments.out, arguments.recording, model_path(arguments.model))
    options = read_options(arguments)
    with checked_file(arguments.recording):  # before the seconds that a checkpoint takes to load
        pass
    model = load_model(arguments.model)
    channels, covariates = model.method.channels, covariates_for(arguments, model.method.covariates)
    recording = read_file(arguments.recording, options_for(channels, options), with_labels=False)
    warn_of_doubts(recording.source, recording.doubts)
    recording = replace(under_names_of(recording, channels) if len(channels) > 1 else recording, covariates=covariates)
    table = (
        model.predict(recording, arguments.amplifier) if isinstance(model, ExportedModel) else model.predict(recording)
    )
    write_csv(arguments.out, table)
    print(f"{arguments.out}: {len(table)} rows, {table['index'].notna().mean():.1%} with an index")
    if "channel" in table:
        shares = table["channel"].value_counts(normalize=True).drop("", errors="ignore")
        print("".join(f"{share:.1%} are from {name}.\n" for name, share in shares.items()), end="")
    for status, reason in _DECLINED.items():
        if share := (table["status"] == status).mean():
            print(f"{share:.1%} are blank as {status}: {reason}.")
    if model.card.get("simulated"):
        print("The model was trained on simulated data: its index says nothing about a patient.")
