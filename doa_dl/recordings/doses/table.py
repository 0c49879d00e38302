"""Reading the hypnotics and opioids of a table, and making sure that nothing else in it bears on them."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.pkpd.covariates import is_covariate
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.doses.columns import Layout, Row, filled, has_word, layout_of, refusal
from doa_dl.recordings.doses.rows import Amount, action_in, amounts_in, drug_in, require_no_remark
from doa_dl.recordings.doses.schedule import Dose, Schedule, dose_of, nonmem_length_s, require_possible
from doa_dl.recordings.doses.times import dose_times
from doa_dl.recordings.doses.words import Action, Drug
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import Table, text_rows
from doa_dl.recordings.tables.numbers import NumberReader

_FLAGS = {"0", "1", "yes", "no", "y", "n", "true", "false", "x"}


class _Entry(NamedTuple):
    action: Action | None
    amounts: list[Amount]


def read_doses(
    table: Table, eeg: Contents, duration_s: float, options: ReadOptions
) -> tuple[dict[str, Track], list[str | None]]:
    """A track for each drug, kind and unit, and the headings that were used. `eeg` is told of the rows that were not.

    A fault in the rows of one drug is kept as the problem `doses of DRUG`, and stops only a label that needs them.
    """
    options = replace(options, time_column=None)
    rows = dict(text_rows(table))
    layout, drugs, tracks = layout_of(table, rows.values(), options), {}, dict[str, Track]()
    for line, row in rows.items():
        with prefix_errors(f"line {line}"):
            drugs[line] = drug_in(row, layout)
    eeg.unused += [
        f"the doses of {one.text[:40]} in {table.path.name}" for one in drugs.values() if one and not one.name
    ]
    named = [*(one.name for one in drugs.values() if one), *(about.drug for about in layout.amounts.values())]
    for drug in dict.fromkeys(filter(None, ["propofol", *named])):
        try:
            entries = _entries(rows, drugs, drug, layout, table, eeg)
            if entries:
                tracks |= _tracks(drug, entries, rows, layout.of_drug(drug), table, eeg, duration_s, options)
        except UserError as error:
            if drug == "propofol":
                raise
            eeg.label_problems[f"doses of {drug}"] = f"{table.path}: {error}"
            eeg.unused.append(f"the doses of {drug} in {table.path.name}, which cannot be read")
    return tracks, layout.used()


def _tracks(
    drug: str,
    entries: Mapping[int, _Entry],
    rows: Mapping[int, Row],
    layout: Layout,
    table: Table,
    eeg: Contents,
    duration_s: float,
    options: ReadOptions,
) -> dict[str, Track]:
    start_s, length_s = dose_times(table, layout, entries, eeg, duration_s, options)
    values, schedule, rates = _values(entries, table, options), Schedule(), []
    for line, (action, amounts) in entries.items():
        with prefix_errors(f"line {line}"):
            doses, written = list[Dose](), list[Dose]()
            for amount in amounts:
                if dose := dose_of(amount, values[line, amount.heading]):
                    doses.append(dose)
                    written.append(dose._replace(value=values[line, amount.heading], unit=amount.unit or dose.unit))
            lasting_s = nonmem_length_s(doses) or length_s.get(line)
            for dose in written:
                require_possible(dose, drug, lasting_s)
            zero_rate = any(not amount.unit and layout.amounts[amount.heading].kind == "rate" for amount in amounts)
            require(
                doses or zero_rate or not amounts or action == "stopped" or layout.nonmem,
                "has a dose of 0 with no unit",
            )
            schedule.add(start_s[line], lasting_s, action, doses, zero_rate)
            rates += [line] * (lasting_s is None) * any(dose.unit.per_minutes and dose.value for dose in doses)
    _require_harmless(rows, layout, table, start_s, [] if length_s else rates)
    return schedule.tracks(drug)


def _entries(
    rows: Mapping[int, Row], drugs: Mapping[int, Drug | None], drug: str, whole: Layout, table: Table, eeg: Contents
) -> dict[int, _Entry]:
    """The rows that give or stop this drug. A dose that names none is propofol."""
    layout, entries = whole.of_drug(drug), {}
    has_others = any(one and one.name != "propofol" for one in drugs.values())
    for line, row in rows.items():
        named = drugs[line]
        dosed = {about.drug or "propofol" for heading, about in whole.amounts.items() if filled(row[heading])}
        # A row with no dose and no drug, such as a stop, is of all that have a column.
        concerned = dosed or {about.drug or "propofol" for about in whole.amounts.values()}
        if drug not in ({named.name} if named else concerned):
            continue
        with prefix_errors(f"line {line}"):
            if (action := action_in(row, layout)) == "void":
                eeg.unused.append(f"the rows of {table.path.name} at which nothing was given")
                continue
            amounts = list(amounts_in(row, named or Drug(drug), layout, table))
            if not amounts and action not in ("stopped", "resumed", "finished"):
                require(action or not any(filled(row[heading]) for heading in layout.units), "has a unit and no dose")
                continue
            require(named or not has_others, "has a dose and no drug, in a table of several drugs")
            if action != "stopped" and any(amount.number.strip("0.,") for amount in amounts):
                require_no_remark(row, drug, layout)
            entries[line] = _Entry(action, amounts)
    return entries


def _values(entries: Mapping[int, _Entry], table: Table, options: ReadOptions) -> dict[tuple[int, str], float]:
    """By line and heading. All columns together show what a comma means."""
    cells: dict[str, dict[int, str]] = defaultdict(dict)
    for line, entry in entries.items():
        for amount in entry.amounts:
            cells[amount.heading][line] = amount.number
    readers = {heading: NumberReader(heading, table, options) for heading in cells}
    for heading, reader in readers.items():
        reader.add(pd.Series(cells[heading], dtype=object))
    marks = set().union(*(reader.marks for reader in readers.values()))
    return {
        (line, heading): float(value)
        for heading, reader in readers.items()
        for line, value in zip(cells[heading], reader.finish(marks), strict=True)
    }


def _require_harmless(
    rows: Mapping[int, Row], layout: Layout, table: Table, start_s: Mapping[int, float], endless_rates: list[int]
) -> None:
    """Refuse a column that was not understood, if it may part the doses, void some, or end a rate."""
    for heading in (*layout.others, *filter(None, [layout.nonmem.get("cmt")])):
        cells = {line: rows[line][heading].casefold() for line in start_s}
        distinct = set(filter(filled, cells.values()))
        if not distinct or names.role_of(heading) or is_covariate(heading) or names.is_event_heading(heading):
            continue
        is_key = names.key_of(heading) in ("id", "cmt") or has_word(
            heading, "patient|subject|case|drug|med(ication)?|agent"
        )
        is_key &= not has_word(heading, "order") and (len(distinct) < len(cells) or names.key_of(heading) != "id")
        require(not (is_key and len(distinct) > 1), refusal(heading, "may part the doses among patients or drugs"))
        is_flag = distinct <= _FLAGS and len(set(cells.values())) > 1
        require(not is_flag, refusal(heading, "marks some doses, and may mean that they were stopped or not given"))
        beside_doses_alone = not any(filled(row[heading]) for line, row in rows.items() if line not in endless_rates)
        if endless_rates and not table.units[heading] and (beside_doses_alone or len(start_s) == len(endless_rates)):
            require(
                not _may_end([cells[line] for line in endless_rates], [start_s[line] for line in endless_rates]),
                refusal(heading, "may say how long each rate ran: call it duration or end, with its unit, if it does"),
            )


def _may_end(cells: list[str], start_s: list[float]) -> bool:
    """Whether these numbers, as lengths or as ends in some unit, would stop each rate before the next."""
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").to_numpy(float)
    given, steps = np.isfinite(numbers), np.diff(numbers)
    if (
        not given.any()
        or (numbers[given] <= 0).any()
        or (numbers[given] == 1).all()
        or (len(steps) > 1 and (steps == 1).all())
    ):
        return False
    room_s = np.array([later - earlier for earlier, later in pairwise([*start_s, start_s[-1] + 86_400])])
    readings_s = (numbers * unit_s - origin_s for unit_s in (1, 60, 3600) for origin_s in (0, np.array(start_s)))
    return any(((length_s >= 10) & (length_s <= room_s + 1))[given].all() for length_s in readings_s)
