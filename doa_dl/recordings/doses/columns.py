"""What each column of a dose table is."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from doa_dl.errors import UserError, require
from doa_dl.recordings.doses.words import action_of, names_a_drug
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import ClockColumn, clock_columns
from doa_dl.recordings.tables.dose_names import STRONGEST_MG_PER_ML, DoseHeading, dose_heading, dose_unit
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.numbers import MISSING
from doa_dl.recordings.tables.options import TableOptions, option_hint
from doa_dl.recordings.tables.rows import first_rows

Row = Mapping[str, str]

_START = r"start|began|begin|from|onset"
_END = r"end(ed)?|stop(ped)?|finish(ed)?|until|to|off"
_DURATION = r"dur(ation)?|length|over|tinf"
_NONMEM = ("evid", "mdv", "dv", "cmt", "addl", "ii", "ss")
_TIME_CELL = re.compile(r"[\d.,]+\s*(s|secs?|seconds?|mins?|minutes?|h|hours?)\.?", re.IGNORECASE)


def filled(text: str) -> bool:
    return text.casefold() not in MISSING


def has_word(heading: str, pattern: str) -> bool:
    """As a word of its own, or run together with `time` and its like."""
    key = names.key_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    return bool(re.search(rf"(^|_)({pattern})(time|date|datetime|dt|dtm|tm|ts|name|id|description)?($|_)", key))


def refusal(heading: str, because: str) -> str:
    return (
        f"its column {heading} {because}. If it does not bear on the doses, name it in {option_hint('ignore_columns')}"
    )


def dose_columns(table: Table, options: TableOptions) -> dict[str, DoseHeading]:
    """Those that hold amounts."""
    found = {heading: dose_heading(heading) for heading in table.headings if not options.ignores(heading)}
    return {heading: about for heading, about in found.items() if about and about.kind in (None, "rate", "bolus")}


def looks_like_doses(table: Table, options: TableOptions) -> bool:
    """For a table that was not named as one of doses. A pump's own columns are plain tracks, unless it can pause."""
    amounts = dose_columns(table, options)
    if any(
        re.match(r"(propofol_|remifentanil_)?(dose|bolus|amount|amt)", names.key_of(heading)) for heading in amounts
    ):
        return True
    if not any(about.drug in STRONGEST_MG_PER_ML for about in amounts.values()):
        return False
    head, others = first_rows(table), [one for one in table.headings if one not in amounts and not options.ignores(one)]
    others = [heading for heading in others if not (names.role_of(heading) or names.is_event_heading(heading))]
    return any(
        has_word(heading, _DURATION)
        or (has_word(heading, _END) and (has_word(heading, "time") or table.units[heading] in names.SECONDS))
        or {"stopped", "void"} & set(map(action_of, head[heading].unique()[:100]))
        for heading in others
    )


@dataclass
class Layout:
    """The headings of a dose table, by what they hold. The `others` are checked once the doses are known."""

    amounts: dict[str, DoseHeading]
    starts: list[ClockColumn] = field(default_factory=list)
    ends: list[ClockColumn] = field(default_factory=list)
    durations: list[ClockColumn] = field(default_factory=list)
    drugs: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    strengths: list[str] = field(default_factory=list)
    nonmem: dict[str, str] = field(default_factory=dict)  # by NONMEM's own name
    others: list[str] = field(default_factory=list)

    def of_drug(self, drug: str) -> "Layout":
        """With the amounts that may be this drug's. Where some headings name drugs, a strength is propofol's."""
        amounts = {heading: about for heading, about in self.amounts.items() if about.drug in (drug, None)}
        return replace(self, amounts=amounts, strengths=self.strengths if self.drugs or drug == "propofol" else [])

    def used(self) -> list[str | None]:
        clocks = (*self.starts[:1], *self.ends, *self.durations)
        timed = [heading for clock in clocks for heading in (clock.heading, clock.date_heading)]
        steering = [self.nonmem[key] for key in self.nonmem if key not in ("dv", "mdv")]
        return [*timed, *self.amounts, *self.drugs, *self.actions, *self.units, *self.strengths, *steering]


def layout_of(table: Table, rows: Iterable[Row], options: TableOptions) -> Layout:
    layout, rows = Layout(dose_columns(table, options)), list(rows)
    clocks = {clock.heading: clock for clock in clock_columns(table, options)}
    dates = {clock.date_heading for clock in clocks.values()}
    for heading in table.headings:
        if options.ignores(heading) or heading in layout.amounts or heading in dates:
            continue
        cells, key = {row[heading] for row in rows if filled(row[heading])}, names.key_of(heading)
        words = [cell for cell in cells if not re.match(r"[-+−]?[\d.,]", cell)]
        clock = clocks.get(heading) or (
            ClockColumn(heading, True, False) if _is_time(table, heading, cells, words) else None
        )
        if not cells or names.role_of(heading):
            layout.others.append(heading)
        elif key in _NONMEM:
            layout.nonmem[key] = heading
        elif clock:
            is_end, is_duration = has_word(heading, _END), has_word(heading, _DURATION)
            (layout.durations if is_duration else layout.ends if is_end else layout.starts).append(clock)
        elif re.search(r"(^|_)units?$|uom$", key) or all(map(dose_unit, cells)):
            layout.units.append(heading)
        elif re.fullmatch(r"(strength|concentration|conc)(_.*)?", key):
            layout.strengths.append(heading)
        elif names.is_event_heading(heading) and not all(names_a_drug(cell) or action_of(cell) for cell in cells):
            layout.others.append(heading)
        elif re.fullmatch(r"drug|agent|medication", key) or any(map(names_a_drug, words)):
            layout.drugs.append(heading)
        elif has_word(heading, "action|status|state") or any(map(action_of, words)):
            layout.actions.append(heading)
        else:
            layout.others.append(heading)
    _settle_times(layout, table)
    return layout


def _is_time(table: Table, heading: str, cells: set[str], words: list[str]) -> bool:
    """Words among its times do not make it another column: the reader of times names them, with their lines."""
    if table.units[heading] in names.SECONDS or has_word(heading, "duration"):
        return True
    named = has_word(heading, f"time|{_START}|{_END}|{_DURATION}|minutes|seconds|hours")
    if words and not (named and len(words) < len(cells)):
        return False
    return any(map(_TIME_CELL.fullmatch, cells)) or (named and not table.units[heading] and not cells <= {"0", "1"})


def _settle_times(layout: Layout, table: Table) -> None:
    require(layout.starts, f"has no column named time; its columns are {', '.join(table.headings)}")
    for kind, clocks in (("end", layout.ends), ("duration", layout.durations)):
        if len(clocks) > 1:
            raise UserError(refusal(clocks[1].heading, f"gives a dose's {kind}, and so does {clocks[0].heading}"))
    stated = [clock for clock in layout.starts if has_word(clock.heading, _START)]
    if len(stated) == 1 and (layout.ends or layout.durations):  # so the other times are neither
        layout.starts = stated
    layout.starts.sort(key=lambda clock: clock not in stated)
