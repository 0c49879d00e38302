"""What one row of a dose table gives."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from doa_dl.errors import UserError, require
from doa_dl.recordings.doses.columns import Layout, Row, filled, refusal
from doa_dl.recordings.doses.words import Action, Drug, action_of, drug_of, is_phase, names_a_drug
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import EXAMPLES, DoseUnit, dose_heading, dose_unit, strength_mg_per_ml
from doa_dl.recordings.tables.layout import Table

_AMOUNT = re.compile(r"([-+−]?[\d.,]+(?:[\s'’]\d{3}(?!\d)[\d.,]*)*(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)


class Amount(NamedTuple):
    """A cell. Its number stays text until the whole table has shown what a comma means. A 0 may have no unit."""

    heading: str
    number: str
    unit: DoseUnit | None
    strength_mg_per_ml: float | None = None


def drug_in(row: Row, layout: Layout) -> Drug | None:
    """None if the row names none."""
    named = [drug_of(row[heading]) for heading in layout.drugs if filled(row[heading])]
    return max(named, key=lambda drug: (drug.name == "propofol", bool(drug.name), len(drug.text)), default=None)


def action_in(row: Row, layout: Layout) -> Action | None:
    """What was done, by a column of actions, by NONMEM's EVID, or by a word in place of the dose."""
    said: list[Action | None] = []
    for heading in (heading for heading in layout.actions if filled(row[heading])):
        said.append(action_of(row[heading]))
        require(
            said[-1] or is_phase(row[heading]),
            refusal(heading, f"says {row[heading][:40]!r}, which may or may not stop or cancel the dose"),
        )
    for heading in (
        heading for heading in layout.amounts if filled(row[heading]) and not _AMOUNT.fullmatch(row[heading])
    ):
        said.append(action_of(row[heading]))
        require(said[-1] in ("stopped", "resumed"), f"{row[heading][:40]!r} in column {heading} is no dose")
    codes = {key: row[heading].removesuffix(".0") for key, heading in layout.nonmem.items() if filled(row[heading])}
    for key in ("addl", "ss"):
        require(codes.get(key, "0") == "0", f"{key.upper()} is not read: give each dose a row of its own")
    require(
        codes.get("evid", "1") in ("0", "1", "2"), f"EVID {codes.get('evid')} is not read: give each occasion a table"
    )
    said += ["void"] if codes.get("evid") in ("0", "2") else []
    return next((action for action in ("void", "stopped", "resumed", "finished", "given") if action in said), None)


def require_no_remark(row: Row, drug: str, layout: Layout) -> None:
    """Refuse a remark beside a dose that reads as if it were not given, or were of another drug."""
    for heading in filter(names.is_event_heading, layout.others):
        text = row[heading]
        other = not layout.drugs and names_a_drug(text) and len(text.split()) == 1 and drug_of(text).name != drug
        require(
            not other and action_of(text) not in ("void", "stopped"),
            refusal(heading, f"says {text[:40]!r} beside a dose"),
        )


def amounts_in(row: Row, drug: Drug, layout: Layout, table: Table) -> Iterator[Amount]:
    cells = {heading: _AMOUNT.fullmatch(row[heading]) for heading in layout.amounts}
    numbers = {heading: cell for heading, cell in cells.items() if cell and filled(row[heading])}
    kinds = (about.kind for heading in layout.actions if (about := dose_heading(row[heading])))
    said = next(kinds, None)
    for heading, cell in numbers.items():
        about = layout.amounts[heading]
        kind = about.kind or said
        unit = _unit([cell[2], about.unit or table.units[heading]], _unit_cell(row, heading, layout), len(numbers) > 1)
        unit = unit or _nonmem_rate_unit(heading, layout, table)
        if unit is None:
            require(not cell[1].strip("0.,"), f"{cell[1]} in column {heading} has no unit: give {EXAMPLES}")
        else:
            is_rate = unit.per_minutes is not None
            require(kind in (None, "rate" if is_rate else "bolus"), f"a {kind} cannot be in {unit}: give {EXAMPLES}")
        strength = _strength(row, layout, str(drug.name)) or about.strength_mg_per_ml or drug.strength_mg_per_ml()
        yield Amount(heading, cell[1], unit, strength)


def is_nonmem_amount(heading: str) -> bool:
    return names.key_of(heading).partition("_")[0] == "amt"


def _nonmem_rate_unit(heading: str, layout: Layout, table: Table) -> DoseUnit | None:
    """NONMEM's RATE is in the unit of AMT, over that of TIME."""
    amounts = [dose_unit(about.unit) for name, about in layout.amounts.items() if is_nonmem_amount(name)]
    seconds = names.SECONDS.get(table.units[layout.starts[0].heading])
    if layout.amounts[heading].kind == "rate" and amounts and amounts[0] and seconds in (1, 60, 3600):
        return amounts[0]._replace(per_minutes=seconds / 60)
    return None


def _unit_cell(row: Row, heading: str, layout: Layout) -> str:
    """From the column of units that is named after this one, or else from one that is named after no other."""

    def is_of(unit_heading: str, amount: str) -> bool:
        stems = (names.key_of(names.split_unit(amount)[0]), layout.amounts[amount].kind or "dose")
        return names.key_of(unit_heading).startswith(stems)

    own = [one for one in layout.units if is_of(one, heading)]
    free = [one for one in layout.units if not any(is_of(one, amount) for amount in layout.amounts)]
    return next((row[one] for one in own + free if filled(row[one])), "")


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


def _strength(row: Row, layout: Layout, drug: str) -> float | None:
    heading = next((heading for heading in layout.strengths if filled(row[heading])), None)
    if heading is None:
        return None
    text, unit = row[heading], re.search(r"(?i)%|(m|[uµμ]|mc)g[\W_]*(per[\W_]*)?ml", heading)
    return strength_mg_per_ml(f"{text} {unit[0]}" if unit and text[-1].isdigit() else text, drug)
