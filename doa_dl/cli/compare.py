"""Compare runs on the patients that they share, with paired tests. A recorded BIS is set beside them."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from doa_dl.cli.arguments import check_output


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN_DIR")
    default = Path("outputs/comparison.html")
    parser.add_argument("--out", type=Path, default=default, metavar="FILE.html", help=f"default: {default}")


def run(arguments: Namespace) -> None:
    from doa_dl.report.terminal import print_comparison
    from doa_dl.runs.comparison import compare

    check_output(arguments.out)
    print_comparison(compare(arguments.runs, arguments.out))
    print(f"Page: {arguments.out.absolute()}")
