"""Write a model's index for one recording, as time_s,index,quality,..."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from doa_dl.cli.arguments import MODEL_HELP, add_reading, check_output, read_options

_DECLINED = {"unfamiliar": "not EEG that this model can vouch for", "uncertain": "the interval is too wide to use"}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    add_reading(parser)


def run(arguments: Namespace) -> None:
    from doa_dl.files import write_csv
    from doa_dl.locations import model_path
    from doa_dl.monitor.opening import ExportedModel
    from doa_dl.recordings.reading import read_file, warn_of_doubts
    from doa_dl.runs.loading import load_model

    check_output(arguments.out, arguments.recording, model_path(arguments.model))
    recording = read_file(arguments.recording, read_options(arguments), with_labels=False)
    warn_of_doubts(recording.source, recording.doubts)
    model = load_model(arguments.model)
    table = (
        model.predict(recording, arguments.amplifier) if isinstance(model, ExportedModel) else model.predict(recording)
    )
    write_csv(arguments.out, table)
    print(f"{arguments.out}: {len(table)} rows, {table['index'].notna().mean():.1%} with an index")
    for status, reason in _DECLINED.items():
        if share := (table["status"] == status).mean():
            print(f"{share:.1%} are blank as {status}: {reason}.")
    if model.card.get("simulated"):
        print("The model was trained on simulated data: its index says nothing about a patient.")
