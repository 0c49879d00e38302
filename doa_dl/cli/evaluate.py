"""Score a trained model, or another tool's index, on a cohort.

For another tool, give a folder with a table RECORDING.csv for each recording: time_s from the
first sample, and index. Its label is BIS, unless you name another.

Takes the overrides of `train` that start with data, label, scoring, monitors, tracking, jobs or output_dir.
Against a label of another kind, the model gets Pk and a rank correlation. direction=same|opposite says
how its index should move with that label, where the two labels do not say.
"""

from argparse import ArgumentParser, Namespace

from doa_dl.cli.arguments import MODEL_HELP, add_config_dir


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=f"{MODEL_HELP}; or a folder of tables")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    from doa_dl.progress import Progress
    from doa_dl.report.terminal import print_run
    from doa_dl.runs.evaluation import evaluate
    from doa_dl.runs.finished import results_of

    with Progress() as progress:
        finished = evaluate(arguments.model, arguments.overrides, progress, arguments.config_dir)
    print_run(results_of(finished))
    print(f"Report: {finished.path / 'report.html'}")
