"""Another tool's index, as a folder with a table for each recording."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.cohorts.card import TrainingCard
from doa_dl.data.cases import Case
from doa_dl.errors import UserError, require, warn
from doa_dl.files import file_sha256
from doa_dl.recordings.tables.columns import read_columns, require_order
from doa_dl.recordings.tables.layout import open_table
from doa_dl.recordings.tables.options import TableOptions
from doa_dl.runs.finished import STATE_FILE
from doa_dl.settings.composition import compose
from doa_dl.study.naming import stems_for

LONGEST_STEP_S = 30.0
_LATEST_START_S = 120  # no monitor warms up for longer
_HEADINGS = ("time_s", "index")
_MAX_NAMED = 20
_FEWEST_LEVELS = 10  # a scale with fewer, such as RASS, may well have one below 0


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


class IndexTable(NamedTuple):
    """A recording's `time_s` and `index`, and for how long a value stays fresh."""

    rows: pd.DataFrame
    step_s: float


class IndexTables:
    """Stands in for a model in `evaluate`. Its label is BIS, unless the evaluation names another.

    Attributes:
        read: The table of each recording, by its name, once `match` has run.
        cautions: What that found.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser()
        self.card: TrainingCard = {"name": self.folder.resolve().name}
        self.method = compose(["label=bis"]).method
        self.cautions = [
            "This index is another tool's. Nothing shows that it is causal, or that it never met these patients."
        ]
        self._found = _tables_in(self.folder)
        self.read: dict[str, IndexTable] = {}

    def sha256(self) -> str:
        """Hash the names and contents of all its tables."""
        digest = hashlib.sha256()
        for name, path in self._found.items():
            digest.update(name.encode(errors="replace") + bytes.fromhex(file_sha256(path)))
        return digest.hexdigest()

    def match(self, cases: Sequence[Case], limits: tuple[float, float] | None, skips_bad: bool) -> list[Case]:
        """Read the table of each recording into `read`, and return the `cases` that have one.

        A value outside the index's `limits`, if those are known, is taken as the tool's code for a blank.
        """
        stems = stems_for({case.name: case.name for case in cases}, {}, ())  # as `predict` names its tables
        paths = {case.name: self._found.get(case.name) or self._found.get(stems[case.name]) for case in cases}
        missing = [f"{name}.csv" for name, path in paths.items() if path is None]
        problems = [f"it lacks {_named(missing)}"] if missing else []
        for case in cases:
            if path := paths[case.name]:
                try:
                    self.read[case.name] = self._table_of(path, case.duration_s, limits)
                except UserError as error:
                    problems.append(f"{path.name}: {error}")

        surplus = [name + path.suffix for name, path in self._found.items() if path not in paths.values()]
        if surplus:
            self._caution(f"No recording belongs to {_named(surplus)}, so that is not scored.")
        # Leaving out the recordings on which a tool failed would flatter it.
        require(
            not problems or (skips_bad and self.read),
            f"{self.folder}: each recording needs a sound table, unless data.skip_bad=true leaves out the others"
            + "".join(f"\n  {problem}" for problem in problems[:_MAX_NAMED]),
        )
        for problem in problems:
            self._caution(f"The scores leave out some of the folder, since {problem}.")
        return [case for case in cases if case.name in self.read]

    def _table_of(self, path: Path, duration_s: float, limits: tuple[float, float] | None) -> IndexTable:
        time_s, index = _columns_of(path)
        extent = f"its time_s runs from {time_s[0]:g} to {time_s[-1]:g}, and the EEG lasts {duration_s:g} s"
        is_inside = (time_s >= 0) & (time_s <= duration_s + LONGEST_STEP_S)
        require(is_inside.mean() >= 0.5, f"{extent}: count in seconds from the recording's first sample")
        require(
            len(index) < 3 or (np.diff(index) != 1).any() or index[0] > 1,
            "its column index only numbers the rows: give that name to the column of the depth index",
        )
        is_code = _is_code(index, limits)
        given_s = time_s[is_inside & ~is_code & ~np.isnan(index)]
        require(len(given_s), "has no value of the index within the recording")

        if is_code.any():
            self._caution(f"{path.name}: {is_code.sum()} of its values, such as {index[is_code][0]:g}, count as blank.")
        if given_s[0] > max(_LATEST_START_S, duration_s / 10):
            self._caution(f"{path.name}: its first value comes after {given_s[0]:.0f} s, and nothing before is scored.")
        if time_s[-1] < duration_s / 2:
            self._caution(f"{path.name}: {extent}.")
        rows = pd.DataFrame({"time_s": time_s, "index": np.where(is_code, np.nan, index.round(4))})
        return IndexTable(rows, _step_s(time_s))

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


def _is_code(index: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    """With no `limits`, a code is the one negative value, or one of over twice all others, if it comes again."""
    if limits is not None:
        return np.isinf(index) | (index < limits[0]) | (index > limits[1])
    values, counts = np.unique(index[np.isfinite(index)], return_counts=True)
    codes = []
    if len(values) > _FEWEST_LEVELS and counts[0] > 1 and values[0] < 0 <= values[1]:
        codes.append(values[0])
    if len(values) > _FEWEST_LEVELS and counts[-1] > 1 and values[-1] > 2 * values[-2] > 0:
        codes.append(values[-1])
    return np.isinf(index) | np.isin(index, codes)


def _step_s(time_s: np.ndarray) -> float:
    """The longest of the usual steps, so that neither jitter nor uneven steps count as blank."""
    steps_s = np.diff(np.unique(time_s))
    if not len(steps_s):
        return 1.0
    with_jitter_s = steps_s[steps_s < 1.5 * np.median(steps_s)].max()
    return float(min(LONGEST_STEP_S, max(with_jitter_s, np.quantile(steps_s, 0.9, method="lower"))))
