"""A folder of recorded artefacts, for `faults.artefacts`.

Every channel, column or row of an array is one recording. Its family is named by a word in its own name, or else in
that of its file, or else in that of a folder above it. Units do not matter, since each is scaled.
"""

import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from doa_dl.errors import UserError, require
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Channel
from doa_dl.recordings.formats import arrays
from doa_dl.recordings.label_files import TABLE_SUFFIXES
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import checked_file, known_suffixes, read_contents
from doa_dl.recordings.tables.clocks import clock_columns
from doa_dl.recordings.tables.layout import open_table

WORDS = {
    "heart": ("heart", "ecg", "ekg"),
    "muscle": ("muscle", "emg"),
    "drift": ("drift", "motion", "movement", "wander"),
    "eyes": ("eye", "eog", "blink"),
    "cautery": ("cautery", "diathermy"),
    "periodic": ("periodic", "mains"),
    "spikes": ("spike",),
    "band": ("band",),
    "noise": ("noise",),  # last, so that muscle_noise is muscle
}
SHORTEST_S, MOST_HOURS = 5, 24
_NOTES = ("readme", "license", "licence")


class Artefact(NamedTuple):
    """One recording of an artefact, in any unit and with no gap."""

    samples: np.ndarray
    sfreq: float


def read_artefacts(folder: str | Path, sfreq: float | None = None) -> dict[str, list[Artefact]]:
    """Read every artefact in a folder and under it.

    Args:
        folder: It may hold any format that a recording may have.
        sfreq: The rate of the files that do not state theirs.

    Returns:
        The recordings of each family that has any.

    Raises:
        UserError: If there is none, or if one is damaged, too short, constant, or of no family.
    """
    folder = Path(folder).expanduser()
    require(folder.is_dir(), f"{folder}: faults.artefacts must be a folder, and this is none")
    found: dict[str, list[Artefact]] = {}
    total_s = 0.0
    for path in _files(folder):
        places = [path.stem, *(parent.name for parent in path.relative_to(folder).parents), folder.resolve().name]
        with checked_file(path):
            for channel in _channels(path, sfreq):
                artefact = _artefact(channel, sfreq)
                total_s += len(artefact.samples) / artefact.sfreq
                require(total_s <= MOST_HOURS * 3600, f"brings the artefacts over the limit of {MOST_HOURS} hours")
                found.setdefault(_family([channel.name, *places]), []).append(artefact)
    require(found, f"{folder}: holds no artefact; these files are read: {' '.join(known_suffixes())}")
    return found


def sha256_of(artefacts: dict[str, list[Artefact]]) -> str:
    """Digest what `read_artefacts` found, wherever it lies."""
    digest = hashlib.sha256()
    for family, found in artefacts.items():
        for artefact in found:
            digest.update(f"{family} {artefact.sfreq}".encode())
            digest.update(artefact.samples.tobytes())
    return digest.hexdigest()


def _files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        is_note = path.stem.lower() in _NOTES
        if path.name.lower().endswith(known_suffixes()) and not (is_hidden or is_note or path.is_dir()):
            yield path


def _channels(path: Path, sfreq: float | None) -> list[Channel]:
    if path.suffix.lower() in arrays.SUFFIXES:
        channels = arrays.every_row(path)
    elif path.name.lower().endswith(TABLE_SUFFIXES):
        channels = _columns_of_table(path, sfreq)
    else:
        channels = read_contents(path, ReadOptions()).channels
    require(channels, "holds no signal")
    return channels


def _columns_of_table(path: Path, sfreq: float | None) -> list[Channel]:
    """Read each column but the clocks. Each is asked for by name, since a reader would else look for EEG."""
    table = open_table(path, ReadOptions())
    if not table.has_header:
        return [_column(path, None, sfreq)]
    clocks = {name for clock in clock_columns(table, ReadOptions()) for name in (clock.heading, clock.date_heading)}
    named = [heading for heading in table.headings if not heading.startswith("column")]
    return [_column(path, heading, sfreq) for heading in named if heading not in clocks]


def _column(path: Path, heading: str | None, sfreq: float | None) -> Channel:
    options = ReadOptions(channel=heading)
    try:
        contents = read_contents(path, options)
    except UserError:  # it may only lack a rate, which must not overrule one that another table states
        if sfreq is None:
            raise
        contents = read_contents(path, replace(options, sfreq=sfreq))
    return contents.chosen(options)[0][1]


def _artefact(channel: Channel, default_sfreq: float | None) -> Artefact:
    sfreq = channel.sfreq or default_sfreq
    if sfreq is None:
        raise UserError("does not state its rate: set faults.artefacts_sfreq")
    samples = np.asarray(channel.load(), dtype=np.float64)
    limits.check_size(len(samples), sfreq)
    present = np.isfinite(samples)
    require(present.sum() >= math.ceil(SHORTEST_S * sfreq), f"its {channel.name} has under {SHORTEST_S} s of samples")
    places = np.arange(len(samples))
    samples = np.interp(places, places[present], samples[present])
    require(np.ptp(np.diff(samples)) > 1e-6 * np.ptp(samples), f"its {channel.name} is constant, or a straight line")
    return Artefact(samples, sfreq)


def _family(names: list[str]) -> str:
    """Find the family in the first of these names that has a word for one."""
    families = []
    for name in names:
        words = {word.removesuffix("s") for word in re.findall("[a-z]+", name.lower())}
        families += [family for family, known in WORDS.items() if words & {word.removesuffix("s") for word in known}]
    if families:
        # Any artefact may be called noise, and a model that is taught to read through muscle misses waking.
        return "muscle" if families[0] == "noise" and "muscle" in families else families[0]
    raise UserError(
        f"nothing says what its {names[0]} is a recording of. Put one of these words into the name of the signal, "
        f"the file or a folder: {', '.join(word for known in WORDS.values() for word in known)}"
    )
