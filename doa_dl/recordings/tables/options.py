"""What a user can say about a table that the table does not say itself."""

import codecs
from dataclasses import dataclass

from doa_dl.errors import UserError, require
from doa_dl.recordings.tables.names import key_of, split_unit


@dataclass(frozen=True)
class TableOptions:
    """The decimal mark, the code page, the order of day and month, and the clock. None leaves each to be found.

    `ignore_columns` are those that the user says mean nothing here.
    """

    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    time_column: str | None = None
    ignore_columns: tuple[str, ...] | None = None

    def ignores(self, heading: str) -> bool:
        return any(names_part(heading, name) for name in self.ignore_columns or ())

    def __post_init__(self) -> None:
        if (given := self.ignore_columns) is not None:
            listed = given.strip("[]").split(",") if isinstance(given, str) else given
            object.__setattr__(self, "ignore_columns", tuple(str(name).strip() for name in listed))
        require(self.decimal in (None, "point", "comma"), f"decimal must be point or comma, got {self.decimal!r}")
        require(self.date_order in (None, "dmy", "mdy"), f"date_order must be dmy or mdy, got {self.date_order!r}")
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise UserError(f"encoding must be one such as utf-8 or cp1252, got {self.encoding!r}") from error


def names_part(heading: str, name: str) -> bool:
    """Whether `name` is this heading, with or without its unit. One that leaves out the device could mean two."""
    return key_of(name) in (key_of(heading), key_of(split_unit(heading)[0]))


def option_hint(name: str) -> str:
    """How a message names an option."""
    return f"--{name.replace('_', '-')} (data.{name} in a run)"
