"""Comments, and what the lines above a table say of it."""

import re
from collections.abc import Sequence

_RATE = re.compile(
    r"(?i)(?:\bsampl(?:e|ing)[ _-]?(?:rate|freq[a-z]*)|\b(?:fs|sfreq|srate|abtastrate)|^\W*rate)(?:_hz)?\b"
    r"""\s*(?:[(\[]\s*(k?)hz\s*[)\]])?[\s:=,;|"]*(\d+(?:[.,]\d+)?)\s*(k?)(?:hz)?"""
)
_WORDED_COMMENT = re.compile(r"[;']\s*(?!(?i:nan|na|inf)\s*$)[^\W\d][^;']*$")
COMMENT_STARTS = frozenset("#%/!;* \"'")


def is_comment(first_cell: str) -> bool:
    """Starts with #, and is not a spreadsheet's error such as #N/A or #DIV/0!."""
    return first_cell.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", first_cell)


def is_comment_line(line: str) -> bool:
    """In a table of numbers, a line that starts with #, %, //, ! or * is a comment. ; and ' need words after them."""
    text = line.lstrip(' "')
    return is_comment(text) or text.startswith(("%", "//", "/*", "!", "*")) or bool(_WORDED_COMMENT.match(text))


def stated_rate(lines: Sequence[str]) -> float | None:
    """The sampling rate in Hz, if these lines state exactly one."""
    found = (hit for line in lines for hit in _RATE.finditer(line))
    rates = {float(hit[2].replace(",", ".")) * (1000 if hit[1] or hit[3] else 1) for hit in found}
    return rates.pop() if len(rates) == 1 and min(rates) > 0 else None
