"""The name of each recording's table or figure. It is safe on any system, and never passes to another recording."""

import hashlib
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping

_MOST_LETTERS = 60
_MOST_BYTES = 180  # leaves room for an ending, and for the name of a scratch file
_START_LETTERS, _END_LETTERS = 24, 16  # that are kept of a longer name
_WINDOWS_DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?")


def stems_for(titles: Mapping[str, str], earlier: Mapping[str, str], reserved: Collection[str]) -> dict[str, str]:
    """Name the files of each recording.

    A recording keeps the name that it has been given before. Otherwise its name is its title, if that is short, can
    be a file's name and is no other's. If not, a digest of its key is added, which no other recording can change.

    Args:
        titles: Of each recording, by a key that is its alone.
        earlier: The names that have been given before, by key.
        reserved: Further names that are not to be used.

    Returns:
        The name without an ending, by key.
    """
    stems = {key: earlier[key] for key in titles if key in earlier}
    taken = {_as_compared(stem) for stem in (*earlier.values(), *reserved)}
    safe = {key: _safe(title) for key, title in titles.items() if key not in stems}
    n_uses = Counter(map(_as_compared, safe.values()))
    for key, stem in safe.items():
        is_shared = n_uses[_as_compared(stem)] > 1 or _as_compared(stem) in taken
        if is_shared or not _can_stand_for(stem, titles[key]):
            stem = _with_digest(stem, key)
        while _as_compared(stem) in taken:
            stem = _with_digest(stem, key + stem)
        taken.add(_as_compared(stem))
        stems[key] = stem
    return stems


def _is_kept(letter: str) -> bool:
    """Letters, digits, and the marks that many scripts write their vowels with."""
    return unicodedata.category(letter)[0] in "LNM" or letter in "_.-"


def _safe(title: str) -> str:
    letters = (letter if _is_kept(letter) else " " for letter in unicodedata.normalize("NFC", title))
    return re.sub(" +", "_", "".join(letters)).lstrip(".-") or "recording"


def _as_compared(stem: str) -> str:
    """As the file systems of Windows and macOS compare names."""
    return unicodedata.normalize("NFKC", stem).casefold()


def _can_stand_for(stem: str, title: str) -> bool:
    lost_a_symbol = any(not (_is_kept(letter) or letter.isspace() or letter in string.punctuation) for letter in title)
    is_too_long = len(stem) > _MOST_LETTERS or len(stem.encode()) > _MOST_BYTES
    return not (lost_a_symbol or is_too_long or _WINDOWS_DEVICES.fullmatch(stem))


def _with_digest(stem: str, key: str) -> str:
    if len(stem) > _START_LETTERS + _END_LETTERS:
        stem = f"{stem[:_START_LETTERS]}_{stem[-_END_LETTERS:]}"
    digest = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{stem.replace('.', '_')}-{digest}"
