"""A typed table of propofol's boluses and rates. It becomes a track for each kind and unit."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from difflib import get_close_matches

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import (
    EXAMPLES,
    TYPED,
    DoseHeading,
    DoseUnit,
    dose_heading,
    dose_unit,
    strength_mg_per_ml,
)
from doa_dl.recordings.tables.layout import Table, text_rows
from doa_dl.recordings.tables.numbers import MISSING, NumberReader
from doa_dl.recordings.tables.options import TableOptions

_AMOUNT = re.compile(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_STOPS = ("stop", "stopped", "off", "end")
_DRUG, _KIND = r"drug|agent|medication", r"type|kind|action|mode"
_STRENGTH = r"(strength|concentration|conc)(_.*)?"


def dose_columns(table: Table) -> dict[str, DoseHeading]:
    """Those that hold amounts."""
    found = {heading: dose_heading(heading) for heading in table.headings}
    return {heading: about for heading, about in found.items() if about and about.kind in (None, "rate", "bolus")}


def looks_like_doses(table: Table) -> bool:
    """For a table that was not named as one of doses. A pump's own columns are plain tracks."""
    return any(re.match(r"(propofol_)?(dose|bolus|amount)", names.key_of(heading)) for heading in dose_columns(table))


def read_doses(table: Table, time_s: Mapping[int, float], options: TableOptions) -> dict[str, Track]:
    """`time_s` has the time of each line that has one. A new rate replaces the last, whatever their units."""
    columns = dose_columns(table)
    require(columns, f"has no column named dose, bolus or rate; its columns are {', '.join(table.headings)}")
    amounts: dict[str, list[tuple[int, str, DoseUnit | None, float]]] = defaultdict(list)
    rows = dict(text_rows(table))
    drugs = {line: _drug(row, line) for line, row in rows.items()}
    has_others = any(not drug.names_propofol for drug in filter(None, drugs.values()))
    for line, row in rows.items():
        if (drug := drugs[line]) and not drug.names_propofol:
            continue
        with prefix_errors(f"line {line}"):
            for heading, number, unit, factor in _doses_of(row, drug, columns, table):
                require(drug or not has_others, "has a dose and no drug, in a table of several drugs")
                require(line in time_s, "has a dose and no time")
                amounts[heading].append((line, number, unit, factor))
    readers = {heading: NumberReader(heading, table, options) for heading in amounts}
    for heading, reader in readers.items():
        reader.add(pd.Series({line: number for line, number, _, _ in amounts[heading]}, dtype=object))
    marks = set().union(*(reader.marks for reader in readers.values()))
    doses = [
        (line, value * factor, unit)
        for heading, reader in readers.items()
        for (line, _, unit, factor), value in zip(amounts[heading], reader.finish(marks), strict=True)
    ]
    return _tracks(sorted(doses, key=lambda dose: dose[0]), time_s)


def _cell(row: Mapping[str, str], pattern: str) -> tuple[str, str]:
    """The heading and the text of the first filled cell whose heading fits."""
    fitting = ((heading, text) for heading, text in row.items() if re.fullmatch(pattern, names.key_of(heading)))
    return next(((heading, text) for heading, text in fitting if text.casefold() not in MISSING), ("", ""))


def _drug(row: Mapping[str, str], line: int) -> DoseHeading | None:
    """None if the row names none. A near miss is refused, or its doses would be lost in silence."""
    if not (text := _cell(row, _DRUG)[1]):
        return None
    if (drug := dose_heading(text)) and drug.names_propofol:
        return drug
    near = re.search(r"(?i)propo?f|ppf|diprivan", text) or get_close_matches(
        "propofol", text.casefold().split(), 1, 0.75
    )
    require(not near, f"line {line}: write the drug {text[:40]!r} as propofol, or as propofol 1%")
    return DoseHeading(None, "", None, names_propofol=False)


def _doses_of(
    row: Mapping[str, str], drug: DoseHeading | None, columns: Mapping[str, DoseHeading], table: Table
) -> Iterator[tuple[str, str, DoseUnit | None, float]]:
    """For each dose in a row: its heading, its number as text, its unit, and a factor. A stop has no unit."""
    said = _cell(row, _KIND)[1].casefold()
    filled = [heading for heading in columns if row[heading].casefold() not in MISSING]
    if not filled and said in _STOPS:
        yield next(iter(columns)), "0", None, 1.0
    else:
        require(filled or not _cell(row, "units?")[1], "has a unit and no dose")
    for heading in filled:
        about, amount = columns[heading], _AMOUNT.fullmatch(row[heading])
        kind = about.kind or ((stated := dose_heading(said)) and stated.kind)
        if amount is None:
            require(row[heading].casefold() in _STOPS, f"{row[heading][:40]!r} in column {heading} is no dose")
            yield heading, "0", None, 1.0
            continue
        unit_cell = _cell(row, rf"({about.kind}|dose)_units?")[1] or _cell(row, "units?")[1]
        unit = _unit([amount[2], about.unit or table.units[heading]], unit_cell, len(filled) > 1)
        if unit is None:
            is_stop = not amount[1].strip("0.,") and (kind == "rate" or said in _STOPS)
            require(is_stop, f"{amount[1]} in column {heading} has no unit: give {EXAMPLES}")
            yield heading, "0", None, 1.0
            continue
        is_rate = unit.per_minutes is not None
        require(kind in (None, "rate" if is_rate else "bolus"), f"a {kind} cannot be in {unit}: give {EXAMPLES}")
        strength = _strength(row) or about.strength_mg_per_ml or (drug and drug.strength_mg_per_ml)
        if unit.amount == "mL" and strength:
            yield heading, amount[1], unit._replace(amount="mg"), strength
        else:
            yield heading, amount[1], unit, 1.0


def _unit(own: list[str], of_row: str, shares_row: bool) -> DoseUnit | None:
    """The one unit that the cell, its heading and its row state. Where doses share a row, their own go first."""
    texts = [text for text in own if text]
    texts += [of_row] * bool(of_row and not (texts and shares_row))
    for text in texts:
        if dose_unit(text) is None:
            raise UserError(f"the unit {text[:40]!r} is unknown or ambiguous: give {EXAMPLES}")
    units = set(map(dose_unit, texts))
    require(len(units) < 2, f"a dose has two units, {' and '.join(texts)}")
    return units.pop() if units else None


def _strength(row: Mapping[str, str]) -> float | None:
    heading, text = _cell(row, _STRENGTH)
    unit = re.search(r"(?i)%|mg[\W_]*(per[\W_]*)?ml", heading)
    return strength_mg_per_ml(f"{text} {unit[0]}" if unit and text[-1].isdigit() else text) if text else None


def _tracks(doses: list[tuple[int, float, DoseUnit | None]], time_s: Mapping[int, float]) -> dict[str, Track]:
    for line, value, _ in doses:
        require(0 <= value < np.inf, f"line {line}: a dose cannot be negative or missing, got {value:g}")
    rates = [dose for dose in doses if dose[2] is None or dose[2].per_minutes]
    tracks = {}
    for unit in dict.fromkeys(unit for _, _, unit in doses if unit):
        rows = rates if unit.per_minutes else [dose for dose in doses if dose[2] == unit]
        times, values = np.array([(time_s[line], value * (own == unit)) for line, value, own in rows]).T
        name = f"{TYPED}propofol_{'rate' if unit.per_minutes else 'bolus'} ({unit})"
        tracks[name] = Track(times, values, str(unit))
    return tracks
