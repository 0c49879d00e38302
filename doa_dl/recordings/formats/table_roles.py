"""What each column of a table is for, as far as its first rows tell. Files and streams are both judged so."""

from dataclasses import dataclass

from doa_dl.recordings.formats import table_packing as packing
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import ClockColumn, clock_columns
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.unit_columns import unit_columns


@dataclass(frozen=True)
class ColumnRoles:
    """The headings of a table, by their use."""

    clocks: list[ClockColumn]
    packed: list[str]  # that hold one row's consecutive samples
    key: str | None  # that says which channel each row belongs to
    taken: set[str | None]  # by those three
    others: list[str]
    units: list[str]  # the others that state a unit in each row
    waves: list[str]  # the others that could be EEG


def column_roles(table: Table, options: ReadOptions) -> ColumnRoles:
    """Sort the columns of a table by their headings and their first rows."""
    clocks = clock_columns(table, options)
    packed = packing.packed_columns(table, options, clocks)
    key = packing.key_column(table, clocks, packed, options)
    taken = {key, *packed, *(heading for clock in clocks for heading in (clock.heading, clock.date_heading))}
    others = [heading for heading in table.headings if heading not in taken and not options.ignores(heading)]
    units = unit_columns(table, options)
    waves = [heading for heading in others if names.role_of(heading) is None and heading not in units]
    if table.has_header:
        waves = [heading for heading in waves if not heading.startswith("column")] or waves
    return ColumnRoles(clocks, packed, key, taken, others, units, waves)


def by_place(channel: str, table: Table) -> str:
    """Return the heading that a user means: `column2` is the second column, also where it has a heading."""
    places = {f"column{place}": heading for place, heading in enumerate(table.headings, start=1)}
    return channel if channel in table.headings else places.get(channel, channel)
