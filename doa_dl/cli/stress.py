"""Score a trained model under each fault of the signal, at rising strength.

Writes stress.csv and report.html. Takes the overrides of `train` that start with data, label, jobs or output_dir.
only=[heart,low_pass] chooses among the faults, and minutes=30 scores about so much of each recording.
faults.artefacts=FOLDER adds your own recorded artefacts, as recorded_heart and the like.
data.amplifier=unknown tests a model that is not told its amplifier.
Given a run's folder, a patient that it trained on is read by a fold that never saw them.
"""

from argparse import Namespace

from doa_dl.cli.evaluate import add_arguments

__all__ = ["add_arguments", "run"]


def run(arguments: Namespace) -> None:
    from doa_dl.progress import Progress
    from doa_dl.report.formatting import number
    from doa_dl.report.stress_page import columns_of
    from doa_dl.report.terminal import print_table
    from doa_dl.runs.stressing import stress

    with Progress() as progress:
        result = stress(arguments.model, arguments.overrides, progress, arguments.config_dir)
    columns = {key: column for key, column in columns_of(result.table).items() if key not in ("bias", "early_mae")}
    rows = [
        [
            row["fault"],
            f"{row['strength']:g} {row['unit']}" * bool(row["unit"]),
            *(number(row[key], style) for key, (_, style) in columns.items()),
        ]
        for row in result.table.to_dict("records")
    ]
    print_table(("fault", "strength", *(title for title, _ in columns.values())), rows)
    for caution in result.cautions:
        print(caution)
    print(f"Report: {result.path / 'report.html'}")
