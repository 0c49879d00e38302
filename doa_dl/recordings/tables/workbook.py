"""Excel workbooks, turned into the text that `layout` reads."""

import csv
import io
import warnings
import zipfile
from pathlib import Path

from doa_dl.errors import UserError, cause_of, first_line, require

_MAX_UNPACKED_BYTES = 2**30
_MAX_CELLS = 20_000_000


def sheet_as_csv(path: Path, place: int = 0) -> tuple[bytes, list[str]]:
    """The sheet at this `place`, with the saved values of its formulas; and the names of the others."""
    import openpyxl

    text, cells = io.StringIO(), 0
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        require(unpacked <= _MAX_UNPACKED_BYTES, "unpacks to more than the limit of 1 GiB")
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it does not know
            others = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            sheet = others.pop(place)
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = []
            for row in sheet.iter_rows(values_only=True):
                require((cells := cells + len(row) + 1) <= _MAX_CELLS, f"has over {_MAX_CELLS:,} cells")
                rows.append(["" if cell is None else str(cell).replace("\n", " ") for cell in row])
    except UserError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise cause_of(error, f"is not a readable workbook ({first_line(error)})") from error
    width = max(map(len, rows), default=0)
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode(), [other.title for other in others]
