"""Download a public data set. Afterwards, data=ntuh or data=vitaldb needs no path."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("dataset", choices=("ntuh", "vitaldb"))
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: in $DOA_DL_DATA, or the user's data folder")
    parser.add_argument("--cases", type=int, default=20, metavar="N", help="how many VitalDB cases (default: 20)")
    parser.add_argument(
        "--agent",
        choices=("sevoflurane", "desflurane", "volatile", "propofol", "any"),
        default="sevoflurane",
        help="of the VitalDB cases (default: sevoflurane)",
    )
    parser.add_argument("--url", help="a mirror: the figshare article's address, or the VitalDB release's folder")
    parser.add_argument("--connections", type=int, default=4, metavar="N", help="files at a time (default: 4)")


def run(arguments: Namespace) -> None:
    from doa_dl.cohorts.public import download, vitaldb
    from doa_dl.locations import download_dir
    from doa_dl.progress import Progress
    from doa_dl.recordings.formats import ntuh

    folder = arguments.out or download_dir(arguments.dataset)
    with Progress() as progress:
        if arguments.dataset == "ntuh":
            files, credit = (
                download.fetch_ntuh(folder, arguments.url or download.NTUH_URL, progress, arguments.connections),
                ntuh.CREDIT,
            )
        else:
            url = arguments.url or download.VITALDB_URL
            files, credit = (
                download.fetch_vitaldb(folder, arguments.cases, arguments.agent, url, progress, arguments.connections),
                vitaldb.CREDIT,
            )
    size_mb = sum(file.stat().st_size for file in files) / 1e6
    print(f"{folder}: {len(files)} recordings, {size_mb:,.1f} MB, checksums verified\nPlease credit: {credit}")
