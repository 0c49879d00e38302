"""Say what a run's models lean on: how much worse they get without each input.

Each fold's model reads its own test patients again, with one input at its training mean, or with
one band taken out of a waveform. If the recordings have been moved, add data.path=FOLDER.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

_MOST_PRINTED = 10


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run_dir", type=Path, metavar="RUN_DIR")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the tables and figures")
    parser.add_argument("--recording", metavar="NAME", help="whose course is drawn; default: the first")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier explanation in that folder")


def run(arguments: Namespace) -> None:
    from doa_dl.progress import Progress
    from doa_dl.report.formatting import interval, number
    from doa_dl.report.terminal import print_table
    from doa_dl.runs.explaining import explain

    with Progress() as progress:
        given = arguments.run_dir, arguments.out, arguments.recording, arguments.overrides
        found = explain(*given, overwrite=arguments.overwrite, progress=progress)
    print(f"With all inputs, the MAE is {number(found.mae)}.")
    for kind, table in (("input", found.importance), ("group", found.groups)):
        rows = [
            (row[kind], number(row["mae_increase"], "+.3f"), interval(row, "+.3f"))
            for row in table.head(_MOST_PRINTED).to_dict("records")
        ]
        if rows:
            print_table((f"without the {kind}", "rise in MAE", "95% interval"), rows)
    for caution in found.cautions:
        print(caution)
    print(f"Tables and figures: {found.path.absolute()}")
