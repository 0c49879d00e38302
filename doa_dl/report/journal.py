"""Figures for a journal: at the width of its columns, in three formats, with text that stays text."""

import functools
import struct
import textwrap
import unicodedata
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import matplotlib
from fontTools import subset
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from doa_dl.errors import warn
from doa_dl.files import atomic_path, write_bytes
from doa_dl.report import plots

KINDS = ("png", "svg", "pdf")
COLUMN_IN = 85 / 25.4
TWO_COLUMNS_IN = 175 / 25.4
# Okabe and Ito's, which colour-blind readers can tell apart, and three more.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999", "#882255", "#999933")
_FONT = "DejaVu Sans"
_LATIN = range(0x20, 0x100)
_STYLE = {
    "font.size": 7,
    "axes.linewidth": 0.6,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "axes.unicode_minus": False,  # a true minus would have the font put into each PDF twice, which is slow
    "legend.frameon": False,
}


def save(draw: Callable[[], Figure], stem: Path, kinds: tuple[str, ...] = KINDS) -> None:
    """Draw a figure in this style, and write it as each of the `kinds`."""
    with matplotlib.rc_context(_STYLE | {"font.family": _families()}), warnings.catch_warnings():  # type: ignore[arg-type]
        figure = draw()
        missing = _find_fonts(figure)
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        for kind in kinds:
            content = plots.painted(figure, kind, 200 if kind == "png" else 300)
            write_bytes(stem.with_name(f"{stem.name}.{kind}"), content)
            figure.set_layout_engine(None)  # it is settled, and takes much of the time
    if missing:
        _warn_once_of(missing)


@functools.cache
def _warn_once_of(missing: str) -> None:
    warn(f"no installed font has {missing}, so PNG and PDF figures show boxes: install one, such as Noto Sans")


def wrapped(text: str, width: int, most_lines: int = 4) -> str:
    """Break a user's text into lines of about `width` letters. If that takes too many, its middle is left out."""
    if any(unicodedata.east_asian_width(letter) in "WF" for letter in text):
        width //= 2
    lines = textwrap.wrap(text, width) or [""]
    if len(lines) > most_lines:
        lines = [*lines[: most_lines - 1], f"…{text[1 - width :]}"]
    return "\n".join(map(plots.plain, lines))


def size_of_png(path: Path) -> tuple[int, int]:
    """Return a picture's width and height in pixels. A page that states them does not jump as its pictures load."""
    with path.open("rb") as file:
        return struct.unpack(">16xII", file.read(24))


@functools.cache
def _families() -> list[str]:
    """The fonts in the order in which they are tried.

    The first is the Latin part of the second. To cut the whole font down anew for each PDF takes a third of the time.
    """
    path = Path(matplotlib.get_cachedir(), f"doa_dl-latin-{matplotlib.__version__}.ttf")
    if not path.exists():
        options = subset.Options(layout_features=[], glyph_names=True, notdef_outline=True, name_IDs=["*"])
        options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
        font = subset.load_font(str(font_manager.findfont(_FONT)), options)
        subsetter = subset.Subsetter(options)
        subsetter.populate(unicodes=_LATIN)
        subsetter.subset(font)
        with atomic_path(path) as scratch:
            font.save(scratch)
    font_manager.fontManager.ttflist.append(font_manager.FontEntry(fname=str(path), name=f"{_FONT} Latin", weight=400))
    return [f"{_FONT} Latin", _FONT, "sans-serif"]


def _find_fonts(figure: Figure) -> str:
    """Give each text the installed fonts that its letters need, and return the letters that none has."""
    missing = set()
    for text in figure.findobj(Text):
        fonts = {letter: _font_with(letter) for letter in text.get_text() if not letter.isascii()}
        missing |= {letter for letter, font in fonts.items() if font is None}
        further = sorted({font for font in fonts.values() if font and font != _FONT})
        if further:
            text.set_fontfamily([*_families(), *further])
    return "".join(sorted(missing))


@functools.cache
def _font_with(letter: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != _FONT, font.name))
    for font in fonts:
        is_upright = font.style == "normal" and font.weight in (400, "normal", "regular")
        if is_upright and "last resort" not in font.name.lower():
            with suppress(OSError, RuntimeError):  # a font that has been removed, or that holds only bitmaps
                if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                    return font.name
    return None
