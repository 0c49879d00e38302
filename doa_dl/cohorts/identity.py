"""Telling when two files hold one recording, in any format, unit, gain or rate, and with either end cut off.

A recording is reduced to whether each second is louder (1) or quieter (0) than the one before, or neither (-).
Unrelated EEG agrees on half of these. A copy agrees on nine in ten or more, at some shift.

About four minutes must remain. A model remembers five stretches of each recording, so `evaluate` can miss a short
excerpt from between them.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from doa_dl.recordings.gaps import without_short_gaps
from doa_dl.recordings.recording import Recording, Track

_PHASES = 16  # a cut can fall anywhere within a second
_HEAD_S, _EXCERPT_S, _LATER_EXCERPTS = 512, 256, 4
_MIN_AGREEMENT = 0.8
_MIN_SDS = 8.5  # above chance. Every shift of every pair is a trial, and none may pass by luck
_ALIGNED_SHORTEST, _ALIGNED_AGREEMENT, _IDENTICAL_SHORTEST = 64, 0.9, 30
_WORD_BITS, _WORD_ERRORS, _WORD_TIES = 64, 12, 12
_CHUNK_BLOCKS = 2**14


class Fingerprint(NamedTuple):
    """`excerpts` are a few stretches as text, its start first. `louder` is all of it as packed bits, in each phase."""

    excerpts: list[str]
    louder: np.ndarray
    seconds: int


def fingerprint(recording: Recording) -> Fingerprint:
    """Reduce a recording to 2 bytes a second."""
    spreads = _spreads(recording)
    louder, quieter = spreads[:, 1:] > 1.01 * spreads[:, :-1], spreads[:, 1:] < spreads[:, :-1] / 1.01
    text = "".join(np.where(louder[0], "1", np.where(quieter[0], "0", "-")))
    starts = np.linspace(0, len(text) - _EXCERPT_S, _LATER_EXCERPTS + 1).astype(int)[1:]
    later = [text[start : start + _EXCERPT_S] for start in starts if start + _EXCERPT_S > _HEAD_S]
    return Fingerprint([text[:_HEAD_S], *later], np.packbits(louder, axis=1), len(text))


def _spreads(recording: Recording) -> np.ndarray:
    """The SD of each second, `(phases, seconds)`. NaN where one has a gap, or runs past the end."""
    seconds = int(recording.duration_s)
    edges = np.ceil(np.arange(_PHASES * seconds + 1) * recording.sfreq / _PHASES - 1e-6).astype(int)
    sums = np.full((3, _PHASES * (seconds + 1)), np.nan)
    for first in range(0, len(edges) - 1, _CHUNK_BLOCKS):
        bounds = edges[first : first + _CHUNK_BLOCKS + 1]
        samples, counts = (
            np.append(without_short_gaps(recording.eeg_uv[bounds[0] : bounds[-1]], recording.sfreq), 0),
            np.diff(bounds),
        )
        totals = [np.add.reduceat(values, bounds - bounds[0])[:-1] * (counts > 0) for values in (samples, samples**2)]
        sums[:, first : first + len(counts)] = counts, *totals
    count, total, squares = sliding_window_view(sums, _PHASES, axis=1)[:, :-1].sum(-1)
    mean_square = squares / count.clip(1)
    variance = mean_square - (total / count.clip(1)) ** 2
    flat = variance < 1e-13 * mean_square  # what is left is rounding
    return np.sqrt(np.where(flat, 0, variance)).reshape(-1, _PHASES).T


def _signs(text: str) -> np.ndarray:
    codes = np.frombuffer(text.encode(), np.uint8)
    return (codes == ord("1")).astype(np.float32) - (codes == ord("0"))


def _words(bits: np.ndarray) -> np.ndarray:
    """Each run of 64 along the last axis, as one number."""
    words, width = bits.astype(np.uint64), 1
    while width < _WORD_BITS:
        words, width = words[..., :-width] << np.uint64(width) | words[..., width:], 2 * width
    return words


class _ExcerptIndex:
    """Finds excerpts within a fingerprint through a table of their words, since trying every shift would take days."""

    def __init__(self, excerpts: Sequence[str]) -> None:
        self._signs = [_signs(text) for text in excerpts]
        entries = [np.empty((3, 0), np.uint64)]
        for number, signs in enumerate(self._signs):
            places = np.flatnonzero(np.bitwise_count(_words(signs == 0)) <= _WORD_TIES).astype(np.uint64)
            entries.append(np.stack([_words(signs > 0)[places], np.full_like(places, number), places]))
        table = np.concatenate(entries, axis=1)
        # A word is looked up by its last bits: as few as keep the table sparse, since all of them must be right.
        self._mask = np.uint64(2 ** min(24, table.shape[1].bit_length() + 2) - 1)
        self._words, self._numbers, self._places = table[:, np.argsort(table[0] & self._mask)]
        sizes = np.bincount((self._words & self._mask).astype(np.int64), minlength=int(self._mask) + 1)
        self._starts = np.append(0, sizes.cumsum())

    def found_in(self, whole: Fingerprint) -> set[int]:
        """The places of the excerpts that this recording holds."""
        found: set[int] = set()
        for bits in np.unpackbits(whole.louder, axis=1, count=whole.seconds):
            for number, shift in self._candidates(_words(bits)):
                if number not in found and _agrees(self._signs[number], bits, shift):
                    found.add(number)
        return found

    def _candidates(self, words: np.ndarray) -> set[tuple[int, int]]:
        keys = (words & self._mask).astype(np.int64)
        counts = self._starts[keys + 1] - self._starts[keys]
        at = np.repeat(np.arange(len(words)), counts)
        entries = np.arange(len(at)) + (self._starts[keys] - (counts.cumsum() - counts))[at]
        near = np.bitwise_count(words[at] ^ self._words[entries]) <= _WORD_ERRORS
        shifts = at[near] - self._places[entries[near]].astype(np.int64)
        return set(zip(self._numbers[entries[near]].tolist(), shifts.tolist(), strict=True))


def _agrees(signs: np.ndarray, bits: np.ndarray, shift: int) -> bool:
    signs = signs[max(0, -shift) : len(bits) - shift]
    compared, balance = np.abs(signs).sum(), signs @ (2.0 * bits[max(0, shift) :][: len(signs)] - 1)
    return bool(balance >= max((2 * _MIN_AGREEMENT - 1) * compared, _MIN_SDS * np.sqrt(compared)))


def _same_start(first: Sequence[str], second: Sequence[str]) -> np.ndarray:
    """Which pairs of starts agree with no shift. That is one trial a pair, so it needs fewer seconds."""
    left, right = (
        _signs("".join(text.ljust(_HEAD_S, "-") for text in texts)).reshape(-1, _HEAD_S) for texts in (first, second)
    )
    compared, balance = np.abs(left) @ np.abs(right).T, left @ right.T
    identical = (
        (compared >= _IDENTICAL_SHORTEST)
        & (balance == np.abs(left).sum(1)[:, None])
        & (balance == np.abs(right).sum(1))
    )
    return identical | ((compared >= _ALIGNED_SHORTEST) & (balance >= (2 * _ALIGNED_AGREEMENT - 1) * compared))


def _overlaps(fingerprints: Sequence[Fingerprint], known: Sequence[Sequence[str]]) -> Iterator[tuple[int, int]]:
    owners = [place for place, excerpts in enumerate(known) for _ in excerpts]
    index = _ExcerptIndex([text for excerpts in known for text in excerpts])
    return ((place, owners[number]) for place, whole in enumerate(fingerprints) for number in index.found_in(whole))


def known_recordings(fingerprints: Sequence[Fingerprint], known: Sequence[Sequence[str]]) -> set[int]:
    """The places of the recordings that share EEG with any of `known`, which has the excerpts of each."""
    same = _same_start([whole.excerpts[0] for whole in fingerprints], [excerpts[0] for excerpts in known])
    return {*np.flatnonzero(same.any(axis=1)).tolist(), *(place for place, _ in _overlaps(fingerprints, known))}


def same_recordings(fingerprints: Sequence[Fingerprint], patients: Sequence[str]) -> dict[int, int]:
    """The place of each copy, and of the earlier recording that it repeats.

    One patient's recordings may overlap, if they start at different times: they stay on one side of any split.
    """
    starts = [whole.excerpts[0] for whole in fingerprints]
    same = _same_start(starts, starts)
    for one, other in _overlaps(fingerprints, [whole.excerpts for whole in fingerprints]):
        same[max(one, other), min(one, other)] |= patients[one] != patients[other]
    return {place: int(match.argmax()) for place, match in enumerate(np.tril(same, -1)) if match.any()}


def tracks_hash(tracks: Mapping[str, Track]) -> str:
    digest = hashlib.sha256()
    for name, track in sorted(tracks.items()):
        digest.update(f"{name}:{track.unit}".encode() + track.time_s.tobytes() + track.values.tobytes())
    return digest.hexdigest()
