"""What a user can say about a table that the table does not say itself."""

import codecs
from dataclasses import dataclass

from doa_dl.errors import UserError, require


@dataclass(frozen=True)
class TableOptions:
    """The decimal mark, the code page, the order of day and month, and the clock. None leaves each to be found."""

    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    time_column: str | None = None

    def __post_init__(self) -> None:
        require(self.decimal in (None, "point", "comma"), f"decimal must be point or comma, got {self.decimal!r}")
        require(self.date_order in (None, "dmy", "mdy"), f"date_order must be dmy or mdy, got {self.date_order!r}")
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise UserError(f"encoding must be one such as utf-8 or cp1252, got {self.encoding!r}") from error


def option_hint(name: str) -> str:
    """How a message names an option."""
    return f"--{name.replace('_', '-')} (data.{name} in a run)"
