"""Sum up each recording of a study, and compare its groups. It needs no labels.

It writes report.html, methods.md, figures, and tables such as cases.csv and groups.csv. A TIME is seconds from the
start, 10min, 0:10:00, an event's name, or a name and a shift such as LOC+5min or end-10min.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from doa_dl.cli.arguments import MODEL_HELP, add_jobs, add_reading, jobs_of


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="of recordings, or a manifest")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--model", default="pretrained", help=f"{MODEL_HELP} (default: pretrained)")
    parser.add_argument("--by", metavar="COLUMN", help="of the list of patients: groups, or a number such as age")
    parser.add_argument("--adjust", default=(), metavar="A,B", help="other columns of that list, to hold equal")
    parser.add_argument("--from", dest="from_", metavar="TIME", help="where the summed part starts")
    parser.add_argument("--to", metavar="TIME", help="where it ends")
    parser.add_argument("--align", metavar="TIME", help="the zero of the time course; default: the event of --from")
    parser.add_argument(
        "--suppression-uv", type=float, default=5.0, metavar="UV", help="for the count by amplitude (default: 5)"
    )
    add_jobs(parser)
    add_reading(parser, with_labels=True)


def run(arguments: Namespace) -> None:
    from doa_dl.recordings.options import OPTION_NAMES
    from doa_dl.report.formatting import counted
    from doa_dl.study.reading import require_no_problems
    from doa_dl.study.summarising import summarise

    options = {name: value for name in OPTION_NAMES if (value := getattr(arguments, name)) is not None}
    study = summarise(
        arguments.folder,
        arguments.out,
        arguments.model,
        arguments.by,
        arguments.from_,
        arguments.to,
        jobs_of(arguments),
        arguments.plugin,
        show_progress=True,
        adjust=arguments.adjust,
        align=arguments.align,
        suppression_uv=arguments.suppression_uv,
        **options,
    )
    print(study.answer)
    print(f"{counted(len(study.cases), 'recording')} summed up: {study.path / 'report.html'}")
    require_no_problems(study.problems, len(study.cases) + len(study.problems))
