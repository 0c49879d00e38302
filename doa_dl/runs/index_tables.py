"""Another tool's index, as a folder with a table for each recording."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from doa_dl.cohorts.card import TrainingCard
from doa_dl.data.cases import Case
from doa_dl.errors import UserError, prefix_errors, require, warn
from doa_dl.recordings.tables.columns import read_columns, require_order
from doa_dl.recordings.tables.layout import open_table
from doa_dl.recordings.tables.options import TableOptions
from doa_dl.runs.finished import STATE_FILE
from doa_dl.settings.composition import compose
from doa_dl.study.naming import stems_for

LONGEST_STEP_S = 30.0
_HEADINGS = ("time_s", "index")
_MAX_NAMED = 20


def holds_index_tables(model: str | Path) -> bool:
    """Tell a folder of tables from that of a run."""
    folder = Path(model).expanduser()
    is_run = any((folder / name).exists() for name in (STATE_FILE, "model.ckpt"))
    return model != "pretrained" and folder.is_dir() and not is_run and bool(_tables_in(folder))


def _tables_in(folder: Path) -> dict[str, Path]:
    """By the path within the folder, without its ending."""
    paths = [path for path in sorted(folder.rglob("*")) if path.suffix.lower() == ".csv" and path.is_file()]
    names = [path.relative_to(folder).with_suffix("") for path in paths]
    return {name.as_posix(): path for name, path in zip(names, paths, strict=True) if not _is_hidden(name)}


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)


def _named(names: Sequence[str]) -> str:
    return ", ".join(names[:_MAX_NAMED]) + f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)


class IndexTables:
    """Stands in for a model in `evaluate`. Its label is BIS, unless the evaluation names another.

    Attributes:
        cautions: What `match` and `read` found.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser()
        self.card: TrainingCard = {"name": self.folder.resolve().name}
        self.method = compose(["label=bis"]).method
        self.cautions = [
            "This index is another tool's. Nothing shows that it is causal, or that it never met these patients."
        ]
        self._found = _tables_in(self.folder)
        self._paths: dict[str, Path] = {}

    def sha256(self) -> str:
        """Hash the names and contents of all its tables."""
        digest = hashlib.sha256()
        for name, path in self._found.items():
            with path.open("rb") as file:
                digest.update(name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def match(self, names: Sequence[str], skips_missing: bool) -> list[str]:
        """Find the table of each recording, and return the `names` of those that have one."""
        stems = stems_for({name: name for name in names}, {}, ())  # as `predict` names its tables
        for name in names:
            if path := self._found.get(name) or self._found.get(stems[name]):
                self._paths[name] = path
        missing = [f"{name}.csv" for name in names if name not in self._paths]
        surplus = [name + path.suffix for name, path in self._found.items() if path not in self._paths.values()]
        unused = f"No recording belongs to {_named(surplus)}"
        if missing and not (skips_missing and self._paths):
            # Leaving out the recordings on which a tool failed would flatter it.
            raise UserError(
                f"{self.folder}: lacks {_named(missing)}. {f'{unused}. ' * bool(surplus)}Each recording needs a table, "
                "unless data.skip_bad=true leaves out those with none"
            )
        if missing:
            self._caution(f"The folder lacks {_named(missing)}, so the scores leave those recordings out.")
        if surplus:
            self._caution(f"{unused}, so that is not scored.")
        return list(self._paths)

    def read(self, case: Case, limits: tuple[float, float] | None) -> tuple[pd.DataFrame, float]:
        """Return a recording's `time_s` and `index`, and for how long a value stays fresh.

        A value outside the `limits` is taken as the tool's code for a blank.
        """
        path = self._paths[case.name]
        with prefix_errors(path):
            time_s, index = _columns_of(path)
            extent = f"its time_s runs from {time_s[0]:g} to {time_s[-1]:g}, and the EEG lasts {case.duration_s:g} s"
            require(
                np.mean((time_s >= 0) & (time_s <= case.duration_s + LONGEST_STEP_S)) >= 0.5,
                f"{extent}: count in seconds from the recording's first sample",
            )
        if np.ptp(time_s) < case.duration_s / 2:
            self._caution(f"{path.name}: {extent}.")
        outside = np.isinf(index) | (False if limits is None else (index < limits[0]) | (index > limits[1]))
        if outside.any():
            self._caution(
                f"{path.name}: {outside.sum()} of its values, such as {index[outside][0]:g}, are none that the label "
                "can have, and count as blank."
            )
        index = np.where(outside, np.nan, index.round(4))
        if np.isnan(index).all():
            self._caution(f"{path.name}: has no value of the index.")
        return pd.DataFrame({"time_s": time_s, "index": index}), _step_s(time_s)

    def _caution(self, text: str) -> None:
        warn(f"{self.folder}: {text}")
        self.cautions.append(text)


def _columns_of(path: Path) -> tuple[np.ndarray, np.ndarray]:
    options = TableOptions()
    table = open_table(path, options)
    headings = {heading.strip().casefold(): heading for heading in table.headings}
    require(set(_HEADINGS) <= set(headings), f"needs the columns time_s and index, and has {_named(table.headings)}")
    wanted = [headings[heading] for heading in _HEADINGS]
    columns = read_columns(table, options, [], wanted, None, 0, keep_empty=False)
    for problem in columns.unreadable.values():
        raise UserError(problem)
    time_s, index = (columns.values[heading].astype(float) for heading in wanted)
    require_order(time_s, columns.lines)
    is_timed = np.isfinite(time_s)
    for line in columns.lines[~is_timed & ~np.isnan(index)][:1]:
        raise UserError(f"line {line} has an index and no time")
    require(is_timed.any(), "has no rows")
    return time_s[is_timed], index[is_timed]


def _step_s(time_s: np.ndarray) -> float:
    """The longest of the usual steps, so that a clock's jitter is no blank."""
    steps_s = np.diff(np.unique(time_s))
    if not len(steps_s):
        return 1.0
    return min(LONGEST_STEP_S, float(steps_s[steps_s < 1.5 * np.median(steps_s)].max()))
