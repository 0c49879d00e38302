"""Compare runs on the patients that they share, with paired tests. A recorded BIS is set beside them."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from doa_dl.cli.arguments import check_output
from doa_dl.errors import require


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN_DIR")
    default = Path("outputs/comparison.html")
    parser.add_argument("--out", type=Path, default=default, metavar="FILE.html", help=f"default: {default}")
    parser.add_argument(
        "--tables", type=Path, metavar="DIR", help="also write tables as CSV and LaTeX, and figures as PDF and SVG"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the tables and figures in that folder")


def run(arguments: Namespace) -> None:
    from doa_dl.report.terminal import print_comparison
    from doa_dl.runs.comparison import compare

    check_output(arguments.out)
    require(arguments.tables or not arguments.overwrite, "--overwrite has no use without --tables")
    print_comparison(compare(arguments.runs, arguments.out, arguments.tables, arguments.overwrite))
    print(f"Page: {arguments.out.absolute()}")
    if arguments.tables:
        print(f"Tables and figures: {arguments.tables.absolute()}")
