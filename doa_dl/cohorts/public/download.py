"""Downloading the public data sets, several files at a time."""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

from doa_dl.cohorts.public import dose_i, vitaldb
from doa_dl.cohorts.public.transfer import Transfers, get, with_retries
from doa_dl.errors import UserError, require, warn
from doa_dl.files import remove, write_json
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import read_file
from doa_dl.recordings.tables.names import role_of

NTUH_URL = "https://api.figshare.com/v2/articles/5589841"
DOSE_I_URL = "https://zenodo.org/api/records/18483292"
VITALDB_URL = "https://physionet.org/files/vitaldb/1.0.0/"


def _first_that_suit(
    names: Iterable[str],
    fetch: Callable[[str], None],
    suits: Callable[[str], bool],
    transfers: Transfers,
    connections: int,
) -> Iterator[str]:
    """Fetch in parallel, and never more than are still wanted. So the result is the first `files_wanted` that suit."""
    require(1 <= connections <= 32, f"--connections must be from 1 to 32, got {connections}")
    waiting, found = iter(names), 0
    running: dict[Future[None], str] = {}
    with ThreadPoolExecutor(connections) as pool:
        try:
            while True:
                while len(running) < min(connections, transfers.files_wanted - found) and (name := next(waiting, None)):
                    running[pool.submit(fetch, name)] = name
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    future.result()
                    if suits(name := running.pop(future)):
                        found += 1
                        yield name
        except (KeyboardInterrupt, GeneratorExit):  # after an error, the other files are worth finishing
            transfers.cancelled.set()
            raise


def fetch_ntuh(folder: Path, url: str = NTUH_URL, progress: Progress = SILENT, connections: int = 1) -> list[Path]:
    # The article lists all of its files; its `/files` route would give only the first page.
    article = with_retries(url, lambda: get(url).json())
    try:
        listed = {str(file["name"]): (file["download_url"], "md5", file["computed_md5"]) for file in article["files"]}
    except (KeyError, TypeError) as error:
        raise UserError(f"{url}: the reply is not a figshare article with files") from error
    # Only plain names, so that a reply cannot choose where a file lands.
    cases = [name for name in listed if re.fullmatch(r"case\d+\.mat", name)]
    require(cases, f"{url}: lists no case*.mat files")
    transfers = Transfers(progress, len(cases))
    fetched = _first_that_suit(
        cases, lambda name: transfers.retrieve(*listed[name], folder / name), bool, transfers, connections
    )
    return sorted(folder / name for name in progress.track(fetched, "downloading", len(cases)))


def fetch_dose_i(folder: Path, url: str = DOSE_I_URL, progress: Progress = SILENT, connections: int = 1) -> list[Path]:
    record = with_retries(url, lambda: get(url).json())
    try:
        by_name = {file["key"]: file for file in record["files"]}
        listed = {
            name: (by_name[name]["links"]["self"], "md5", by_name[name]["checksum"].removeprefix("md5:"))
            for name in dose_i.ARCHIVES
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{url}: the reply is not a Zenodo record with {' and '.join(dose_i.ARCHIVES)}") from error
    transfers = Transfers(progress, len(listed))
    fetched = _first_that_suit(
        listed, lambda name: transfers.retrieve(*listed[name], folder / name), bool, transfers, connections
    )
    cases = sorted(filter(dose_i.is_case, (path for name in fetched for path in dose_i.unpack(folder / name))))
    require(cases, f"{folder / 'data.zip'}: holds no recordings such as 10-003.csv")
    return cases


def fetch_vitaldb(
    folder: Path, cases: int, agent: str, url: str = VITALDB_URL, progress: Progress = SILENT, connections: int = 1
) -> list[Path]:
    """The first `cases` with EEG and BIS that this agent alone maintained, of those that the vitaldb package lists.

    Each is read once to be sure. One that does not fit is deleted, and no case is ever judged twice.
    """
    require(cases >= 1, f"--cases must be at least 1, got {cases}")
    require(url.startswith(("http://", "https://")), f"--url must start with https:// or http://, got {url}")
    base = url.rstrip("/") + "/"
    listing = with_retries(base + "SHA256SUMS.txt", lambda: get(base + "SHA256SUMS.txt").text)
    sums = {name: digest for digest, name in re.findall(r"(?m)^([0-9a-f]{64})\s+\*?(\S+)", listing)}
    table = vitaldb.CLINICAL_TABLE
    require(table in sums, f"{base}SHA256SUMS.txt: does not list {table}")
    Transfers(SILENT, 1).retrieve(base + table, "sha256", sums[table], folder / table)
    clinical = vitaldb.clinical_rows(folder / table, ReadOptions())
    general = [case for case, row in sorted(clinical.items()) if row.get("anetype", "General") == "General"]
    verdicts, transfers = _Verdicts(folder, agent), Transfers(progress, cases)
    earlier = {name for name in sums if name.endswith(".vital") and (folder / name).exists()}

    def candidates() -> Iterator[str]:
        for place, group in enumerate(vitaldb.likeliest_first(general, agent)):
            names = [name for case in group if (name := f"vital_files/{case:04d}.vital") in sums]
            if (names := [name for name in names if name not in verdicts.passed_over]) and place:
                progress.say(f"no more cases are listed with BIS and {agent}: the others are downloaded to be judged")
            yield from names

    def fetch(name: str) -> None:
        transfers.retrieve(base + name, "sha256", sums[name], folder / name)

    def suits(name: str) -> bool:
        if not (fits := verdicts.judge(name)):
            transfers.forget(folder / name)
            if name not in earlier:  # else it was fetched for another agent
                remove(folder / name)
        return fits

    found = list(
        progress.track(_first_that_suit(candidates(), fetch, suits, transfers, connections), "downloading", cases)
    )
    if len(found) < cases:
        warn(f"only {len(found)} of the {cases} cases asked for have EEG, BIS and {agent}")
    return sorted(folder / name for name in found)


class _Verdicts:
    """Which cases suit an agent, kept beside them."""

    def __init__(self, folder: Path, agent: str) -> None:
        self._folder, self._agent = folder, agent
        self.taken, self.passed_over = (self._stored(kind) for kind in ("taken", "passed_over"))

    def _stored(self, kind: str) -> set[str]:
        record = self._folder / f"{self._agent}_{kind}.json"
        return set(re.findall(r"vital_files/\d+\.vital", record.read_text("utf-8"))) if record.exists() else set()

    def judge(self, name: str) -> bool:
        if name not in self.taken:
            kind, names = ("taken", self.taken) if self._suits(name) else ("passed_over", self.passed_over)
            names.add(name)
            write_json(self._folder / f"{self._agent}_{kind}.json", sorted(names))
        return name in self.taken

    def _suits(self, name: str) -> bool:
        try:
            recording = vitaldb.load_case(partial(read_file, self._folder / name, ReadOptions()), self._agent)
        except UserError:
            return False
        return any(
            role_of(heading) == "bis" and (track.values > 0).any() for heading, track in recording.tracks.items()
        )
