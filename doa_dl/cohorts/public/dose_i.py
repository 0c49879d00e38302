"""DOSE-I as a cohort: its archives, and what its table says of each patient."""

import gzip
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from doa_dl.cohorts.manifest import Row
from doa_dl.errors import require
from doa_dl.files import atomic_path
from doa_dl.pkpd.covariates import covariates_in
from doa_dl.recordings import limits
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import checked_file
from doa_dl.recordings.tables.layout import open_table, text_rows

ARCHIVES = ("static.zip", "data.zip")
_TABLE = "DOSE-I_static_data.csv"
_CASE = re.compile(r"10[-_](\d{3})\.csv(\.gz)?")


def is_case(path: Path) -> bool:
    return bool(_CASE.fullmatch(path.name))


def unpack(archive: Path) -> Iterator[Path]:
    """Put its recordings and the table beside it. Only plain names are taken, so it cannot choose where they land."""
    with checked_file(archive), zipfile.ZipFile(archive) as opened:
        for member in opened.infolist():
            name = PurePosixPath(member.filename).name
            if name == _TABLE or (_CASE.fullmatch(name) and name.endswith(".csv")):
                limits.check_bytes(member.file_size)
                if not (path := archive.with_name(name if name == _TABLE else f"{name}.gz")).exists():
                    with atomic_path(path) as scratch:
                        data = opened.read(member)
                        scratch.write_bytes(data if name == _TABLE else gzip.compress(data, 1))
                yield path


def rows_of_cases(folder: Path, files: list[Path], options: ReadOptions) -> list[Row]:
    """Each recording is a patient: the set does not say whether some came twice."""
    require(files, "holds no recordings such as 10-003.csv")
    about: dict[str, dict[str, str]] = {}
    for table in list(folder.rglob(_TABLE))[:1]:
        with checked_file(table):
            about = {
                row["ID"].zfill(3): covariates_in(row) for _, row in text_rows(open_table(table, options, ("id",)))
            }
    return [Row(file, file.name[:6], options, None, about.get(file.name[3:6])) for file in files]
