"""From a column's text to numbers."""

import re

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.options import TableOptions, option_hint

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "—", "–", "?", "."}
_WITH_COLONS = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d]+)\.?")


class NumberReader:
    """Reads one column chunk by chunk, and settles what its commas mean once it has seen them all.

    In a column `of_time`, a cell may state its own unit. `seconds_by_line` then has the length of that.
    """

    def __init__(self, heading: str, table: Table, options: TableOptions, of_time: bool = False) -> None:
        self.of_time, self.seconds_by_line = of_time, dict[int, float]()
        self.heading, self.decimal = heading, options.decimal
        # Where commas part the cells, or the numbers come from a workbook, a point is the decimal mark.
        self.points_are_decimal = table.delimiter == ","
        self.parts: list[np.ndarray] = []
        self.doubt: str | None = None
        self.marks: set[str] = set()

    def add(self, cells: pd.Series) -> None:
        text = cells.to_numpy()
        try:
            values = text.astype(np.float64)
            if self.decimal != "comma":
                if not self.points_are_decimal and "." not in self.marks and (values % 1 > 0).any():
                    self.marks.add(".")
                self.parts.append(values)
                return
        except ValueError:
            pass
        self.parts.append(np.array([self.number(cell, line) for line, cell in zip(cells.index, text, strict=True)]))

    def number(self, cell: str, line: int) -> float:
        """Read one cell. A missing value is NaN, and anything else that is no number is refused."""
        text = cell.strip().replace("−", "-")
        if text.casefold() in MISSING:
            return np.nan
        if self.of_time and (parts := _WITH_COLONS.fullmatch(text)) and self._is_elapsed(has_hours=bool(parts[1])):
            self.seconds_by_line[line] = 1.0
            return 3600 * int(parts[1] or 0) + 60 * int(parts[2]) + float(parts[3].replace(",", "."))
        if (
            self.of_time
            and (timed := _WITH_UNIT.fullmatch(text))
            and (unit := names.known_unit(timed[2])) in names.SECONDS
        ):
            text, self.seconds_by_line[line] = timed[1], names.SECONDS[str(unit)]
        text = (
            re.sub(r"(?<=\d)['’\s](?=\d{3}(\D|$))", "", text)
            if not text.isascii() or " " in text or "'" in text
            else text
        )
        if "," in text and "." in text:
            mark = "," if text.rfind(",") > text.rfind(".") else "."
            self.marks.add(mark)
            text = text.replace("." if mark == "," else ",", "")
        elif self.decimal is not None:
            grouping = "," if self.decimal == "point" else "."
            require(
                not re.search(rf"\{grouping}(?!\d{{3}}(\D|$))", text),
                f"line {line}: {cell!r} in column {self.heading} has no decimal {self.decimal}",
            )
            text = text.replace(grouping, "")
        elif "," in text:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", text):
                self.doubt = self.doubt or f"line {line}: {cell!r} in column {self.heading}"
            else:
                self.marks.add(",")
        elif "." in text:
            self.marks.add(".")
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise UserError(f"line {line}: {cell[:40]!r} in column {self.heading} is not a number") from None

    def _is_elapsed(self, has_hours: bool) -> bool:
        """Whether the heading says that a cell with colons counts from the start."""
        return names.counts_minutes_and_seconds(self.heading) or (has_hours and "elapsed" in self.heading.casefold())

    def finish(self, marks_of_table: set[str]) -> np.ndarray:
        if self.decimal is None:
            hint = f"say whether the decimal mark is a point or a comma with {option_hint('decimal')}"
            require(len(self.marks) < 2, f"column {self.heading} mixes points and commas: {hint}")
            require(not self.doubt or marks_of_table == {","}, f"{self.doubt} can be read in two ways: {hint}")
        return np.concatenate(self.parts)
