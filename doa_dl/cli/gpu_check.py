"""Check that a GPU gives the CPU's results, and say how much faster it is."""

import math
from argparse import ArgumentParser, Namespace

from doa_dl.errors import require


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="default: mps on a Mac, and else cuda:0")
    parser.add_argument("--minutes", type=float, default=60, help="of simulated EEG (default: 60)")


def run(arguments: Namespace) -> None:
    from doa_dl.report.terminal import print_table
    from doa_dl.training.gpu_check import check_device, usual_device

    arguments.device = arguments.device or usual_device()
    rows = check_device(arguments.device, arguments.minutes)
    print(f"{arguments.device} beside the CPU, on simulated EEG. Differences are relative to the size of the values.")
    print_table(
        ("work", "difference", "agrees", "times as fast"),
        [(row.work, f"{row.difference:.1e}", "yes" if row.agrees else "NO", f"{row.speed_ratio:.1f}") for row in rows],
    )
    broken = [row.work for row in rows if not math.isfinite(row.difference)]
    require(not broken, f"the values of {', '.join(broken)} are not finite, or all 0, on {arguments.device} or the CPU")
    differing = [row.work for row in rows if not row.agrees]
    require(
        not differing, f"{arguments.device} differs from the CPU in {', '.join(differing)}: use trainer.accelerator=cpu"
    )
