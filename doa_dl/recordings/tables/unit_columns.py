"""Columns that state, row by row, the voltage unit of the values beside them. They are known by what they hold."""

import numpy as np
import pandas as pd

from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.options import TableOptions
from doa_dl.recordings.tables.rows import first_rows

OTHER_UNIT = -1.0  # in place of the scale of a unit that is no voltage


def unit_columns(table: Table, options: TableOptions) -> list[str]:
    """Return the headings of the columns that hold a voltage unit, and no numbers."""
    head = first_rows(table)
    found = []
    for heading in table.headings:
        cells = head[heading].unique()
        if options.ignores(heading) or names.is_event_heading(heading) or len(cells) > 64:
            continue
        if any(names.known_unit(cell) in names.MICROVOLTS for cell in cells):
            found.append(heading)
    return found


def unit_column_of(heading: str, headings: list[str], candidates: list[str]) -> str | None:
    """Choose the one of the `candidates` that speaks of the column `heading`.

    It is named after that column, or else after no column at all. Of several such, it is the next on the right.
    """

    def is_named_after(candidate: str, other: str) -> bool:
        return f"_{names.key_of(other)}_" in f"_{names.key_of(candidate)}_"

    values = [other for other in headings if other not in candidates]
    own = [candidate for candidate in candidates if is_named_after(candidate, heading)]
    general = [candidate for candidate in candidates if not any(is_named_after(candidate, other) for other in values)]
    if own:
        return own[0]
    if len(general) == 1:
        return general[0]
    following = headings[headings.index(heading) :]
    return next((candidate for candidate in following if candidate in general), None)


def microvolts_of(cell: str) -> float:
    """Return the µV in the unit that a cell names: NaN if it is empty, and `OTHER_UNIT` if that is no voltage."""
    if not cell.strip():
        return np.nan
    return names.MICROVOLTS.get(str(names.known_unit(cell)), OTHER_UNIT)


def microvolts_by_row(cells: pd.Series) -> np.ndarray:
    """Apply `microvolts_of` to a column."""
    codes, distinct = pd.factorize(cells)
    return np.array([microvolts_of(cell) for cell in distinct])[codes]
