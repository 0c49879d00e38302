"""From a column's text or numbers to times."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.numbers import MISSING
from doa_dl.recordings.tables.options import TableOptions, option_hint

DAY_S = 86_400
_CLOCK = r"(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+|:\d{3})?))?\s*([AaPp][Mm])?"
_DATE = r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(?i)^(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}})")
_MOMENT = re.compile(rf"^(?:{_DATE}[T,\s]+)?{_CLOCK}\s*(Z|UTC|[-+]\d\d(?::?\d\d)?)?$")
# From and to which serial number, and that of 1970: spreadsheets from 1955 to 2120, then MATLAB.
_SERIAL_DATES = ((20_000, 80_000, 25_569), (714_000, 774_000, 719_529))


@dataclass(frozen=True)
class Times:
    """Seconds since some start (`elapsed`), since the first row's midnight (`clock`), or since 1970 (`date`).

    They are NaN where a row has none.
    """

    seconds: np.ndarray
    kind: Literal["elapsed", "clock", "date"]
    zoned: bool = False  # the dates carried an offset, and are now in UTC
    unit_stated: bool = True
    inferred: str | None = None  # how it was read, if nothing said so


def moment_fields(cells: pd.Series) -> np.ndarray:
    """For each cell: its date's three numbers, its seconds since midnight, its zone's offset in seconds, and whether
    the date has slashes. All are NaN for an empty cell."""
    codes, distinct = pd.factorize(cells)  # the rows of a packet share a stamp
    lines = cells.index[np.unique(codes, return_index=True)[1]]
    return _distinct_fields(pd.Series(distinct, lines, dtype=object).str.strip())[codes]


def _distinct_fields(cells: pd.Series) -> np.ndarray:
    parts = cells.str.replace(_NAMED_MONTH, _iso_date, regex=True).str.extract(_MOMENT)
    if (failed := parts[3].isna() & ~cells.str.casefold().isin({*MISSING, "nat"})).any():
        line = failed.idxmax()
        raise UserError(f"line {line}: {cells[line][:40]!r} is not a time such as 13:05:09 or 2024-03-01 13:05:09")
    hours, half = parts[3].astype(float), parts[6].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    seconds = (
        3600 * hours
        + 60 * parts[4].astype(float)
        + parts[5].fillna("0").str.replace("[,:]", ".", regex=True).astype(float)
    )
    offsets = {zone: _offset_s(zone) for zone in parts[7].dropna().unique()}
    return np.column_stack(
        [parts[[0, 1, 2]].astype(float), seconds, parts[7].map(offsets).astype(float), cells.str.contains("/")]
    )


def is_moment(cell: str) -> bool:
    """Tell whether `moment_fields` can read this cell as a time."""
    return bool(_MOMENT.match(_NAMED_MONTH.sub(_iso_date, cell.strip())))


def _iso_date(date: re.Match[str]) -> str:
    return f"{date[3]}-{_MONTHS.index(date[2].lower()) + 1}-{date[1]}"


def _offset_s(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if zone[0] == "-" else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))


def times_of(fields: np.ndarray, options: TableOptions, needs_date: bool = True) -> Times:
    """From `moment_fields`. Unless it `needs_date`, one that can be read in two ways is left out."""
    stamped, all_s = ~np.isnan(fields[:, 3]), np.full(len(fields), np.nan)
    require(stamped.any(), "has no time")
    fields = fields if stamped.all() else fields[stamped]
    dates, seconds, offsets_s = fields[:, :3], fields[:, 3], fields[:, 4]
    if not np.isnan(dates).all():
        require(not np.isnan(dates).any(), "some of its times have a date and some have none")
        changes = np.flatnonzero(np.append(True, (dates[1:] != dates[:-1]).any(axis=1)))
        readings = _days_since_1970(dates[changes].astype(int), options)
        # With dots or dashes the day comes first. Only slashes are written both ways.
        settled = np.array_equal(readings[0], readings[-1]) or not fields[0, 5]
        require(
            settled or not needs_date,
            f"its date {'/'.join(f'{part:g}' for part in dates[0])} can be read day first or month first: "
            f"say dmy or mdy with {option_hint('date_order')}",
        )
        if settled:
            days = np.repeat(readings[0], np.diff(changes, append=len(dates)))
            all_s[stamped] = DAY_S * days + seconds - np.nan_to_num(offsets_s)
            return Times(all_s, "date", zoned=not np.isnan(offsets_s).all())
    # Where the offset changes, as for summer time, the clock is kept as it was on the first row.
    all_s[stamped] = past_midnights(seconds - np.nan_to_num(offsets_s - offsets_s[0]))
    return Times(all_s, "clock")


def past_midnights(seconds: np.ndarray) -> np.ndarray:
    """Make times of day go on rising after midnight."""
    steps_s = np.diff(seconds, prepend=seconds[0])
    # Jitter can step back across midnight too.
    return seconds + DAY_S * np.cumsum((steps_s < -DAY_S / 2).astype(int) - (steps_s > DAY_S - 1))


def numeric_times(values: np.ndarray, unit: str | None, shortest_step_s: float) -> Times:
    """A column of numbers as times. With no `unit`, its size tells a spreadsheet's dates and Unix time from seconds.

    Args:
        values: NaN where a row has no time.
        unit: One of `names.SECONDS`, if it was stated.
        shortest_step_s: Rows that would be closer than this, read as seconds, cannot be in seconds.
    """
    known, inferred = values if (stamped := np.isfinite(values)).all() else values[stamped], None
    require(len(known), "has no time")
    epoch = next((zero for low, high, zero in _SERIAL_DATES if low < known[0] < high), None)
    if (
        unit is None
        and epoch is not None
        and np.ptp(known) < min(8, shortest_step_s * max(1, len(values) - 1))
        and known[0] % 1
    ):
        unit, inferred = "days", "as serial dates, in days"
    elif unit is None and known[0] > 1e11:
        unit = "ms" if known[0] < 1e14 else "us" if known[0] < 1e17 else "ns"
        inferred = f"as Unix time in {unit}"
    if unit == "days" and (epoch is not None or 0 <= known[0] < 1):
        seconds = (values - (epoch or 0)) * DAY_S
        whole = np.nanmax(np.abs(seconds - seconds.round())) < 0.005  # eight decimals of a day are 0.9 ms
        return Times(seconds.round(0 if whole else 4), "clock" if epoch is None else "date", inferred=inferred)
    seconds = values if unit in (None, "s") else values * names.SECONDS[str(unit)]
    return Times(seconds, "elapsed", unit_stated=unit is not None, inferred=inferred)


def _days_since_1970(dates: np.ndarray, options: TableOptions) -> list[np.ndarray]:
    """Each reading that is possible, day first before month first."""
    places = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}
    orders = ["ymd"] if dates[0, 0] > 31 else [options.date_order] if options.date_order else ["dmy", "mdy"]
    readings = []
    for order in orders:
        year, month, day = (dates[:, place] for place in places[order])
        parts = pd.DataFrame({"year": np.where(year < 100, year + 2000, year), "month": month, "day": day})
        if not (parsed := pd.to_datetime(parts, errors="coerce")).isna().any():
            readings.append(parsed.to_numpy("datetime64[D]").astype(np.int64))
    example = "/".join(map(str, dates[0]))
    require(readings, f"its dates, such as {example}, are not all valid")
    # Across midnight, only the right order moves on by a day.
    return [days for days in readings if np.ptp(days) == min(map(np.ptp, readings))]


def parse_moment(text: str, options: TableOptions) -> Times:
    """One clock time, with or without a date."""
    require(
        _MOMENT.match(text.strip()),
        f"start must be a time such as 13:05:09 or 2024-03-01 13:05:09, got {text!r}",
    )
    return times_of(moment_fields(pd.Series([text], dtype=object)), options)
