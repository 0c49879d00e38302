"""When each dose of a table began and ended, on the EEG's clock."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.doses.columns import Layout, refusal
from doa_dl.recordings.label_clock import label_times, require_clear_unit
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.columns import read_columns
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.times import DAY_S, Times

_SHORTEST_STEP_S = 0.05
_SAME_S = 2


def dose_times(
    table: Table, layout: Layout, lines: Collection[int], eeg: Contents, duration_s: float, options: ReadOptions
) -> tuple[dict[int, float], dict[int, float]]:
    """The start of each of these `lines`, and the length of those that state one, in seconds."""
    first, *seconds = layout.starts
    # The option is for the times alone. A length of time has the unit that it states.
    columns = read_columns(
        table, options, [*layout.starts, *layout.ends], [], options.label_time_unit, _SHORTEST_STEP_S, keep_empty=False
    )
    for clock in (first, *layout.ends):
        if clock.heading in columns.unreadable:
            raise UserError(columns.unreadable[clock.heading])
    own = columns.lines.isin(list(lines))
    clocks = {heading: replace(times, seconds=times.seconds[own]) for heading, times in columns.clocks.items()}
    start, own_lines = clocks[first.heading], columns.lines[own]
    for line in own_lines[np.isnan(start.seconds)][:1]:
        raise UserError(f"line {line} has no time")
    require_clear_unit(first.heading, columns.clocks[first.heading], duration_s)
    beside = {clock.heading: clocks[clock.heading] for clock in seconds if clock.heading in clocks}
    for clock in seconds:
        require(
            clock.heading in beside and _keeps_step(start, beside[clock.heading]),
            refusal(clock.heading, f"is a second time beside {first.heading}: call it end or duration if it is one"),
        )
    start_s = label_times({first.heading: start, **beside}, own_lines, table.path.name, eeg, duration_s, options)
    lengths_s = [_until(start, clocks[end.heading], end.heading, first.heading) for end in layout.ends]
    lengths_s += [_durations_s(table, layout, options)[own]] if layout.durations else []
    for line in own_lines[np.abs(lengths_s[0] - lengths_s[-1]) > 60][:1] if lengths_s else ():
        raise UserError(f"line {line}: its {layout.ends[0].heading} and its {layout.durations[0].heading} disagree")
    length_s = pd.Series(np.fmin.reduce(lengths_s) if lengths_s else np.nan, own_lines).dropna()
    for line in length_s.index[length_s < 0][:1]:
        raise UserError(f"line {line}: the dose ends before it starts")
    return dict(zip(own_lines.tolist(), start_s.tolist(), strict=True)), length_s.to_dict()


def _keeps_step(start: Times, other: Times) -> bool:
    """Whether the other is the same time again. Only a clock of another kind may count from another moment."""
    apart_s = (other.seconds - start.seconds)[np.isfinite(other.seconds)]
    if len(apart_s) < len(start.seconds):
        return not len(apart_s)
    return bool((np.abs(apart_s).max() if other.kind == start.kind else np.ptp(apart_s) / 30) <= _SAME_S)


def _until(start: Times, end: Times, heading: str, start_heading: str) -> np.ndarray:
    if "elapsed" in (start.kind, end.kind):
        require(start.kind == end.kind, refusal(heading, f"is not written as {start_heading} is"))
        require(
            start.unit_stated == end.unit_stated,
            f"only one of {start_heading} and {heading} states its unit: give both",
        )
    apart_s = end.seconds - start.seconds
    return apart_s % DAY_S if "clock" in (start.kind, end.kind) else apart_s


def _durations_s(table: Table, layout: Layout, options: ReadOptions) -> np.ndarray:
    (clock,) = layout.durations
    # In NONMEM, all times share one unit.
    is_nonmem = any(names.key_of(heading).startswith("amt") for heading in layout.amounts)
    unit = None if table.units[clock.heading] or not is_nonmem else table.units[layout.starts[0].heading] or None
    columns = read_columns(table, options, [clock], [], unit, 0, keep_empty=False)
    if clock.heading in columns.unreadable:
        raise UserError(columns.unreadable[clock.heading])
    times = columns.clocks[clock.heading]
    require(not clock.on_wall, f"its {clock.heading} could be hours and minutes, or minutes and seconds: give a number")
    require(times.unit_stated, f"its {clock.heading} has no unit: write {clock.heading} (s) or {clock.heading} (min)")
    return times.seconds
