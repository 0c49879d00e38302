"""Tables whose rows are not simply samples: several samples in a row, or a row for each channel in turn."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from doa_dl.errors import UserError
from doa_dl.recordings.channel_names import choose_channels, electrodes_of, is_named_as_eeg
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import ClockColumn
from doa_dl.recordings.tables.columns import read_columns
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.rows import first_rows

SLOWEST_EEG_HZ = 50
SHORTEST_STEP_S = 1e-5
_NUMBERED = re.compile(r"(.*?)[\s_\[(#]*(\d+)[\])]?")
_KEY_HEADING = re.compile(r"ch|chan|(channel|electrode|lead|signal|track|parameter|variable)(_?(name|id|label))?")
_MOST_KEYS = 64
KYOTO_HEADINGS = ["Ch", "Time", *(f"ch[{number}]" for number in range(16))]


def stem_of_heading(heading: str) -> str:
    """`eeg` for `eeg_3` or `eeg[3] (uV)`."""
    numbered = _NUMBERED.fullmatch(_without_unit(heading))
    return numbered[1] if numbered else heading


def _without_unit(heading: str) -> str:
    bare, unit = names.split_unit(heading)
    return bare if unit in names.MICROVOLTS else heading


def packed_columns(table: Table, options: ReadOptions, clocks: Sequence[ClockColumn]) -> list[str]:
    """The columns that hold one row's consecutive samples. Empty if the numbered columns are channels."""
    head, groups = first_rows(table), defaultdict(list)
    for heading in table.headings:
        numbered = _NUMBERED.fullmatch(_without_unit(heading))
        if (
            numbered
            and not options.ignores(heading)
            and all(heading != clock.heading for clock in clocks)
            and (head[heading] != "").any()
        ):
            groups[numbered[1]].append((int(numbered[2]), heading))
    group = _chosen_group({stem: own for stem, own in groups.items() if not _are_electrodes(own)}, options)
    if len(group) < 2:
        return []
    columns = read_columns(
        table, options, clocks, [heading for _, heading in group], options.time_unit, SHORTEST_STEP_S, chunks=1
    )
    # With no header, a counter, a second clock or a remark is numbered like the samples. One bad cell makes no remark.
    group = [
        (number, heading)
        for number, heading in group
        if (table.has_header or not _keeps_rising(columns.values.get(heading, np.empty(0))))
        and (heading in columns.values or head[heading].str.match(r"[-+(]?[\d.]").mean() > 0.9)
    ]
    if len(group) < 2 or group[-1][0] - group[0][0] != len(group) - 1 or len(columns.lines) < 8:
        return []
    headings, rows_hz = [heading for _, heading in group], None
    for times in list(columns.clocks.values())[:1]:
        rows_hz = _rows_hz(times.seconds)
    # Too slow to be the rate, but right with so many samples in each. Milliseconds read as seconds are slower still.
    expected_hz = options.sfreq or table.stated_sfreq
    if rows_hz and (
        rows_hz < SLOWEST_EEG_HZ <= rows_hz * len(group)
        or abs(rows_hz * len(group) / (expected_hz or np.inf) - 1) < 0.1
    ):
        return headings
    readable = [columns.values[heading] for heading in headings if heading in columns.values]
    return headings if readable and _runs_along_rows(readable[0], readable[-1]) else []


def _are_electrodes(group: list[tuple[int, str]]) -> bool:
    """TP9 and TP10 are numbered too. Electrodes are, from 1 to 10."""
    return len({tuple(electrodes_of(heading)) for _, heading in group}) > 1 and all(
        1 <= number <= 10 for number, _ in group
    )


def _chosen_group(groups: dict[str, list[tuple[int, str]]], options: ReadOptions) -> list[tuple[int, str]]:
    """The longest. Of several as long, each may be a channel: then the one that is wanted."""
    longest = max(map(len, groups.values()), default=0)
    stems = [stem for stem, group in groups.items() if len(group) == longest]
    with suppress(UserError):
        stems = [name for _, name in choose_channels(stems, options.wanted)] if len(stems) > 1 else stems
    return sorted(groups[stems[0]]) if stems else []


def _rows_hz(seconds: np.ndarray) -> float | None:
    """While rows were coming: a pause must not make them look slow."""
    rows = np.flatnonzero(np.isfinite(seconds))
    steps_s = np.diff(seconds[rows])
    if not (steps_s > 0).any():
        return None
    running = np.abs(steps_s) <= max(1, 3 * np.median(steps_s[steps_s > 0]))
    return float(np.diff(rows)[running].sum() / total_s) if (total_s := steps_s[running].sum()) > 0 else None


def _keeps_rising(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).any() and np.mean(steps < 0) < 0.05)


def _runs_along_rows(first: np.ndarray, last: np.ndarray) -> bool:
    """Whether a row goes on from the end of the row before, more smoothly than either column does by itself."""
    steps = np.abs([first[1:] - last[:-1], np.diff(first), np.diff(last)])
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    if steps.shape[1] < 50:
        return False
    across, *down = np.median(steps, axis=1)
    return bool(across < 0.8 * min(down))


def key_column(table: Table, clocks: Sequence[ClockColumn], packed: Sequence[str], options: ReadOptions) -> str | None:
    """The column that says which channel each row belongs to, if there is one."""
    head = first_rows(table)
    others = [heading for heading in table.headings if heading not in {*packed, *(clock.heading for clock in clocks)}]
    others = [heading for heading in others if not options.ignores(heading)]
    for heading in others if packed or len(others) > 1 else []:
        cells = head[heading].str.strip()
        worded = (
            packed and cells.str.match(r"[^\W\d]").all() and (cells.nunique() > 1 or is_named_as_eeg(cells.iloc[0]))
        )
        if (worded or _KEY_HEADING.fullmatch(names.key_of(heading))) and cells.nunique() <= min(
            _MOST_KEYS, len(cells) / 8
        ):
            return heading
    return None


def distinct_keys(keys: np.ndarray) -> list[str]:
    """In the order in which they first come."""
    found = [key for key in dict.fromkeys(keys.tolist()) if key]
    if len(found) > _MOST_KEYS:
        raise UserError(f"its rows belong to over {_MOST_KEYS} channels")
    return found
