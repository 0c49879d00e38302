"""Which of a table's columns tell the time."""

import re
from dataclasses import dataclass

from doa_dl.errors import require
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.numbers import MISSING
from doa_dl.recordings.tables.options import TableOptions, option_hint
from doa_dl.recordings.tables.rows import first_rows

_TIME_HEADING = re.compile(
    r"t|zeit(stempel)?|uhrzeit|temps|tiempo|onset|elapsed|clock|(time_?)?stamps?"
    r"|(elapsed|rel|clock|date|lsl|unix|epoch|utc|local)?_?time(_?stamps?)?"
)
_CLOCK_LIKE = re.compile(r"(^|[\sT])\d{1,3}:\d\d(\D|$)")
_DATE_LIKE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}")


@dataclass(frozen=True)
class ClockColumn:
    """`named` is whether its heading says that it is time. If not, its cells look like a wall clock's."""

    heading: str
    named: bool
    on_wall: bool
    date_heading: str | None = None


def clock_columns(table: Table, options: TableOptions) -> list[ClockColumn]:
    """Those that are named as time, then those that look like a clock. `time_column` chooses one, or none."""
    head, clocks = first_rows(table), []
    first = {
        heading: next((cell.strip() for cell in head[heading] if cell.strip().casefold() not in MISSING), "")
        for heading in head
    }
    dates = [heading for heading in head if _DATE_LIKE.fullmatch(first[heading]) and not options.ignores(heading)]
    for heading in (heading for heading in table.headings if not options.ignores(heading)):
        bare = names.key_of(names.split_unit(heading)[0])
        named = bool(_TIME_HEADING.fullmatch(bare)) or (
            names.known_unit(bare) in ("s", "ms", "us", "min", "h") and len(bare) > 1
        )
        on_wall = (
            bool(_CLOCK_LIKE.search(first[heading]))
            and len(first[heading]) < 40
            and not re.match(r"[^\W\d]{4}", first[heading])
        )
        is_duration = on_wall and "elapsed" in bare and first[heading].count(":") == 2
        if is_duration or (names.counts_minutes_and_seconds(heading) and not bare.startswith("duration")):
            clocks.append(ClockColumn(heading, named=True, on_wall=False))
        elif on_wall or (named and heading not in dates) or heading == options.time_column:
            dated = dates[0] if dates and on_wall and not _DATE_LIKE.match(first[heading]) else None
            clocks.append(
                ClockColumn(
                    heading, named or bare in ("date", "datum") or heading == options.time_column, on_wall, dated
                )
            )
    if options.time_column is not None:
        clocks = [clock for clock in clocks if clock.heading == options.time_column]
        require(
            clocks or options.time_column == "none",
            f"has no column {options.time_column!r} for {option_hint('time_column')}; "
            f"it has {', '.join(table.headings)}",
        )
    return sorted(clocks, key=lambda clock: not clock.named)
