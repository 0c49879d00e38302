"""What a study compares: the column of its list that `--by` names, and those that `--adjust` does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from doa_dl.cohorts.cells import is_missing, number_in, numbers_in
from doa_dl.cohorts.manifest import Listing
from doa_dl.cohorts.sites import however_typed
from doa_dl.errors import UserError, did_you_mean, require
from doa_dl.pkpd.covariates import is_covariate, is_possible
from doa_dl.recordings.tables.names import key_of, split_unit

MOST_GROUPS = 10
_SEX = ("sex", "gender")
_FAR = 3  # times the range of a column's other numbers
_MOSTLY = 0.75  # of a column's cells are numbers, if it is one of numbers


@dataclass(frozen=True)
class Design:
    """The list's values for each recording, and then for each patient who is listed and has none.

    Attributes:
        by: The column that is compared, as the user wrote it.
        adjust: The headings of the covariates.
        is_number: Whether `by` is a quantity, and names no groups.
        columns: All of the list's own, tidy: a column of numbers holds floats, and a missing text is empty.
        groups: The value of `by` as text, or empty. With no `by`, it is `all`.
        reasons: Why it cannot be compared, or empty.
    """

    by: str | None
    adjust: list[str]
    is_number: bool
    columns: pd.DataFrame
    groups: list[str]
    reasons: list[str]

    @classmethod
    def of(cls, listing: Listing, by: str | None, adjust: str | Sequence[str] = ()) -> "Design":
        """Find the columns in the list of a cohort."""
        wanted = [name.strip() for name in (adjust.split(",") if isinstance(adjust, str) else adjust) if name.strip()]
        require(by or not wanted, "--adjust needs --by, which says what is compared")
        cells = [row.cells or {} for row in listing.rows] + [own for _, own in listing.unmatched]
        written = pd.DataFrame(cells, index=range(len(cells)), dtype=object).fillna("")
        columns = pd.DataFrame({heading: _tidy(written[heading]) for heading in written}, index=written.index)
        if not by:
            return cls(None, [], False, columns, ["all"] * len(cells), [""] * len(cells))

        heading, *covariates = (_find(name, list(written), listing) for name in (by, *wanted))
        require(len({heading, *covariates}) == 1 + len(wanted), "--by and --adjust name one column twice")
        for name in (heading, *covariates):
            columns[name] = _as_variable(written[name], len(listing.rows))
        is_number = pd.api.types.is_float_dtype(columns[heading])
        groups = [_text(value) for value in columns[heading]]
        _require_something_to_compare(by, set(groups[: len(listing.rows)]) - {""}, is_number)

        reasons = []
        for place, row in enumerate(listing.rows):
            lacking = [name for name in (heading, *covariates) if not _text(columns[name][place])]
            reasons.append(_why(lacking[0], row.cells, row.conflicts) if lacking else "")
        reasons += [""] * len(listing.unmatched)
        columns = columns.drop(columns=by) if by != heading and by in columns else columns
        return cls(by, covariates, is_number, columns.rename(columns={heading: by}), groups, reasons)


def _find(name: str, headings: list[str], listing: Listing) -> str:
    """The heading that a user means: that very one, or else the one that differs in case, spacing or unit."""
    if name in headings:
        return name
    for spelling in (key_of, lambda heading: key_of(split_unit(heading)[0])):
        found = [heading for heading in headings if spelling(heading) == key_of(name)]
        require(len(found) < 2, f"its list has several columns like {name}: choose one of {', '.join(found)}")
        if found:
            return found[0]
    if listing.doubts:
        hint = f": {'; '.join(listing.doubts)}"
    elif headings:
        hint = did_you_mean(name, headings) or f"; there are {', '.join(headings)}"
    else:
        hint = ": add a patients.csv with a column ID that names the recordings, or a manifest.csv"
    raise UserError(f"no table of its patients has a column {name}{hint}")


def _without_missing(cells: pd.Series) -> pd.Series:
    has_signs = (cells.str.strip() == "+").any()
    return cells.map(lambda cell: "" if is_missing(cell) and not (has_signs and cell == "-") else cell.strip())


def _tidy(cells: pd.Series) -> pd.Series:
    """Floats if all are numbers. Codes with a leading zero, or with more digits than a table keeps, stay text."""
    cells = _without_missing(cells)
    given = cells[cells != ""]
    is_code = given.str.fullmatch(r"0\d+|\d{9,}").any()
    if len(given) and not is_code and all(number_in(cell) is not None for cell in given):
        return _as_numbers(cells)
    return cells


def _as_variable(written: pd.Series, n_recordings: int) -> pd.Series:
    """Floats for a quantity, and else the names of groups. A code for a missing value is left out."""
    cells = _without_missing(written)
    cells = _tidy(cells.mask(_is_missing_code(cells), ""))
    if _holds_numbers(cells) and _is_quantity(str(written.name), _as_numbers(cells)[:n_recordings]):
        return _as_numbers(cells)
    return _as_groups(_without_missing(written).where(cells.notna() & (cells != ""), ""))


def _is_missing_code(cells: pd.Series) -> pd.Series:
    """An age that nobody has. Or a number such as 999 or -9, far from all the others of its column."""
    heading, numbers = str(cells.name), _as_numbers(cells)
    is_nines = cells.str.fullmatch(r"(-9|-?99+)([.,][09]+)?")
    others = numbers[~is_nines].dropna()
    reach = _FAR * max(1, others.max() - others.min())
    is_far = is_nines & ~numbers.between(others.min() - reach, others.max() + reach) & (others.nunique() > 1)
    if not is_covariate(heading) or key_of(heading) in _SEX:
        return is_far
    is_impossible = numbers.notna() & ~numbers.map(lambda number: is_possible(heading, f"{number:g}"))
    # If most are impossible, the column is in a unit that it does not state.
    return is_impossible if 2 * is_impossible.sum() < numbers.count() else is_far


def _as_numbers(cells: pd.Series) -> pd.Series:
    if pd.api.types.is_float_dtype(cells):
        return cells
    return pd.Series(numbers_in(list(cells)), cells.index, dtype=float, name=cells.name)


def _holds_numbers(cells: pd.Series) -> bool:
    """A few cells such as `>89` or `unknown` among many different numbers are missing values, and no groups."""
    if pd.api.types.is_float_dtype(cells):
        return True
    given = cells[cells != ""]
    numbers = _as_numbers(given).dropna()
    return len(numbers) >= _MOSTLY * len(given) and _is_quantity(str(cells.name), numbers)


def _is_quantity(heading: str, values: pd.Series) -> bool:
    """Arms that are coded 1, 2 and 3 come again and again, and ages do not."""
    if not pd.api.types.is_float_dtype(values) or values.nunique() <= 2:
        return False
    is_measured = is_covariate(heading) and key_of(heading) not in _SEX
    return is_measured or values.nunique() > min(MOST_GROUPS, values.count() / 2)


def _as_groups(cells: pd.Series) -> pd.Series:
    """Give each group the spelling in which it first comes."""
    spellings: dict[object, str] = {}
    groups = []
    for cell in cells:
        number = number_in(cell)
        groups.append(spellings.setdefault(however_typed(cell) if number is None else number, cell))
    return pd.Series(groups, cells.index, dtype=object)


def _text(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else f"{value:.9g}"


def _require_something_to_compare(by: str, values: set[str], is_number: bool) -> None:
    require(
        is_number or 2 <= len(values) <= MOST_GROUPS,
        f"its column {by} must hold numbers or name 2 to {MOST_GROUPS} groups, and names {len(values)}",
    )


def _why(heading: str, cells: dict[str, str] | None, conflicts: Sequence[str]) -> str:
    if not cells:
        return "is not in the list of patients"
    if heading in conflicts:
        return f"has rows in the list that disagree on {heading}"
    if is_missing(cells.get(heading, "")):
        return f"has no value of {heading}"
    what = "no number" if number_in(cells[heading]) is None else "taken as a code for a missing value"
    return f"has {cells[heading]!r} as its {heading}, which is {what}"
