"""Which tables beside a recording hold its labels, its events and its doses."""

from pathlib import Path

from doa_dl.recordings.neighbours import files_starting_with
from doa_dl.recordings.options import ReadOptions

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".xlsx", ".parquet")
# Each kind of table is also the option that names one.
_MARKERS = {"labels": ("labels", "label", "bis", "gas"), "events": ("events", "scores"), "doses": ("doses", "dose")}
KINDS = tuple(_MARKERS)
JOINTS = "_-. "  # between a recording's name and the rest of a companion's


def stem_of(path: Path) -> str:
    return Path(path.name[:-3] if path.name.lower().endswith(".gz") else path.name).stem


def is_table(path: Path) -> bool:
    return path.name.lower().endswith(TABLE_SUFFIXES)


def label_files_of(path: Path, neighbours: list[Path], kind: str = "labels") -> list[Path]:
    """For `p1.edf`: `p1_labels.csv`, `p1_bis.xlsx`, `p1.gas.tsv` and their like, and `p1.csv` itself."""
    stem = stem_of(path).casefold()
    stems = {f"{stem}{joint}{marker}" for joint in JOINTS for marker in _MARKERS[kind]}
    if kind == "labels" and not is_table(path):
        stems.add(stem)
    return sorted(other for other in neighbours if is_table(other) and stem_of(other).casefold() in stems)


def is_shared_label_file(path: Path, kind: str = "labels") -> bool:
    """Whether it is named like `bis.csv`, and so belongs to every recording in its patient's folder."""
    return is_table(path) and stem_of(path).casefold() in _MARKERS[kind]


def label_files_for(path: Path, options: ReadOptions, kind: str = "labels") -> list[Path]:
    """The one that its option names, which may lie beside the recording; or else those that are named after it."""
    if not (given := getattr(options, kind)):
        return label_files_of(path, files_starting_with(path.parent, stem_of(path)), kind)
    named = Path(given.replace("{stem}", stem_of(path))).expanduser()
    beside = "{stem}" in given or (not named.exists() and (path.parent / named).exists())
    return [path.parent / named if beside else named]


def all_label_files(path: Path, options: ReadOptions) -> list[tuple[str, Path]]:
    """Each with its kind."""
    return [(kind, file) for kind in KINDS for file in label_files_for(path, options, kind)]
