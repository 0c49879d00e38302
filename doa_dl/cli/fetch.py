"""Download a public data set. Afterwards, data=ntuh, data=vitaldb or data=dose_i needs no path."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("dataset", choices=("ntuh", "vitaldb", "dose-i"))
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: in $DOA_DL_DATA, or the user's data folder")
    parser.add_argument("--cases", type=int, metavar="N", help="how many VitalDB cases (default: 20)")
    parser.add_argument(
        "--agent",
        choices=("sevoflurane", "desflurane", "volatile", "propofol", "any"),
        help="that alone maintained the VitalDB cases (default: sevoflurane)",
    )
    parser.add_argument("--url", help="a mirror: figshare's article, VitalDB's folder or Zenodo's record")
    parser.add_argument("--connections", type=int, default=4, metavar="N", help="files at a time (default: 4)")


def run(arguments: Namespace) -> None:
    from doa_dl.cohorts.public import download, vitaldb
    from doa_dl.errors import warn
    from doa_dl.locations import download_dir
    from doa_dl.progress import Progress
    from doa_dl.recordings.formats import dose_i, ntuh

    name, url, connections = arguments.dataset, arguments.url, arguments.connections
    folder = arguments.out or download_dir(name.replace("-", "_"))
    credit = {"ntuh": ntuh, "vitaldb": vitaldb, "dose-i": dose_i}[name].CREDIT
    if name != "vitaldb" and (arguments.cases is not None or arguments.agent):
        warn(f"--cases and --agent are for vitaldb: all of {name} is fetched")
    with Progress() as progress:
        if name == "ntuh":
            files = download.fetch_ntuh(folder, url or download.NTUH_URL, progress, connections)
        elif name == "dose-i":
            files = download.fetch_dose_i(folder, url or download.DOSE_I_URL, progress, connections)
        else:
            cases, agent = 20 if arguments.cases is None else arguments.cases, arguments.agent or "sevoflurane"
            files = download.fetch_vitaldb(folder, cases, agent, url or download.VITALDB_URL, progress, connections)
            if agent != "propofol":
                progress.say(
                    "nearly all cases under gas began with a bolus of propofol: the label is blank while it acts"
                )
    size_mb = sum(file.stat().st_size for file in files) / 1e6
    print(f"{folder}: {len(files)} recordings, {size_mb:,.1f} MB, checksums verified\nPlease credit: {credit}")
