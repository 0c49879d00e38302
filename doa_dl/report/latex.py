"""Tables for LaTeX, in which a user's text stays text."""

import unicodedata
from collections.abc import Iterable, Sequence

_ESCAPED = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # After the end of a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "-": "-{}",  # two would become a dash
}
# What pdfLaTeX sets without a further package, beside ASCII and accents on it.
_SETTABLE = "ßæÆœŒøØłŁıµ°±×–—\u2018’“”…"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_COMMANDS = dict(zip(_ACCENTS, "`'^~=u.\"rHvc", strict=True))


def escaped(text: str) -> str:
    """Write text so that any LaTeX prints it. A letter that needs a font of its own is given by its code point."""
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))


def _letter(letter: str) -> str:
    if letter.isspace() or not letter.isprintable():
        return " "
    if letter.isascii() or letter in _SETTABLE:
        return _ESCAPED.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _COMMANDS:
        return f"\\{_COMMANDS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}]"


def figures(text: str) -> str:
    """Write numbers that are formatted already, with a true minus sign."""
    return escaped(text).replace("e-{}", "e-").replace("-{}", "$-$")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], n_texts: int, notes: Sequence[str]) -> str:
    """Return a `tabular` that needs no package.

    Args:
        headings: As plain text.
        rows: Of plain text in the first `n_texts` cells, and of formatted numbers in the others.
        n_texts: See `rows`.
        notes: For the caption. They are written as comments.
    """
    lines = [f"% {' '.join(note.split())}" for note in notes]
    lines.append(r"{\footnotesize\setlength{\tabcolsep}{3pt}%")
    lines += [f"\\begin{{tabular}}{{{'l' * n_texts}{'r' * (len(headings) - n_texts)}}}", r"\hline"]
    lines += [" & ".join(map(escaped, headings)) + r" \\", r"\hline"]
    lines += [" & ".join([*map(escaped, row[:n_texts]), *map(figures, row[n_texts:])]) + r" \\" for row in rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", ""])
