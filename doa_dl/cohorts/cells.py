"""What people and their programs write into the cells of a list of patients."""

import re
import statistics
import unicodedata
from collections.abc import Sequence

# Unlike in a column of numbers, "none" is a value here: a patient's premedication may be that.
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "#null!", "?", ".", "--", "—", "–", "-"}
_MISSING |= {"n.a.", "n.d.", "unknown", "missing", "#value!", "#ref!", "#div/0!", "#name?", "#num!"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or is what R, pandas, SPSS or a spreadsheet writes for that."""
    return cell.strip().casefold() in _MISSING


def number_in(cell: str) -> float | None:
    """Return the number that a cell holds, with a point or a comma as its decimal mark, if it holds one."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def numbers_in(cells: Sequence[str]) -> list[float | None]:
    """Return the numbers of a column. `1,200` is read as 1.2 or as 1200, whichever is nearer its other numbers."""
    numbers = [number_in(cell) for cell in cells]
    grouped = {place: float(re.sub("[.,]", "", cell)) for place, cell in enumerate(cells) if _GROUPED.fullmatch(cell)}
    others = [abs(number) for place, number in enumerate(numbers) if number and place not in grouped]
    if grouped and others and statistics.median(map(abs, grouped.values())) < statistics.median(others) * 1000**0.5:
        return [grouped.get(place, number) for place, number in enumerate(numbers)]
    return numbers


def loose_id(name: str) -> str:
    """Return the same for `sub-08` and `Sub 8`, and for `144` and `144.0`, which spreadsheets turn into each other."""
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", unicodedata.normalize("NFKC", name).strip().casefold())
    parts = re.findall(r"\d+|[^\d\s_.-]+", text)
    return " ".join(part.lstrip("0") or "0" for part in parts)
