"""Finding two signals that were woven into one track, as some of VitalDB's cases have."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from doa_dl.errors import NoEegError

_PIECE_S = 20
_FEWEST_PERIODS = 40  # among fewer, real EEG has a place with larger steps by chance
_PARTS = 5  # of a piece; only the first is looked at, for speed
_MIRROR_RATIO = 6  # in power; no EEG, muscle or noise rises so much towards the Nyquist frequency
_SEAM_RATIO, _LARGE_STEPS = 1.8, 100
_LONGEST_BLOCK_S, _PIECES_FOR_SEAMS = 1, 3


def without_woven(eeg_uv: np.ndarray, sfreq: float, name: str, in_blocks: bool) -> tuple[np.ndarray, list[str]]:
    """The EEG with gaps where it is woven, and a doubt if it is anywhere. Which signal is wanted cannot be known.

    They may alternate by the sample or, in a file that stores its samples `in_blocks`, by the block.
    """
    size = round(_PIECE_S * sfreq)
    if len(eeg_uv) < size or sfreq < 50:
        return eeg_uv, []
    pieces = eeg_uv[: len(eeg_uv) // size * size].reshape(-1, size)
    part = size // _PARTS
    woven = _are_mirrored(pieces[:, :part])
    if len(pieces) == 1:  # it has no neighbour to bear it out, so all of its own parts must
        woven &= _are_mirrored(pieces[0, : _PARTS * part].reshape(_PARTS, part)).all()
    if in_blocks:
        starts = range(0, len(pieces), _PIECES_FOR_SEAMS)
        seams = [
            _has_seams(pieces[at : at + _PIECES_FOR_SEAMS].ravel(), round(_LONGEST_BLOCK_S * sfreq)) for at in starts
        ]
        woven |= np.repeat(seams, _PIECES_FOR_SEAMS)[: len(pieces)]
    if len(woven) > 1:  # an artefact can look so once
        woven &= np.append(woven[1:], False) | np.append(False, woven[:-1])
    if not woven.any():
        return eeg_uv, []
    blank = np.repeat(sliding_window_view(np.pad(woven, (1, 2)), 3).any(axis=1), size)[: len(eeg_uv)]
    eeg_uv, fault = np.where(blank, np.nan, eeg_uv), f"channel {name} holds two signals that are woven together"
    if np.isfinite(eeg_uv).mean() < 0.05:
        raise NoEegError(f"{fault} (interleaved), and is no EEG: choose another channel")
    return eeg_uv, [
        f"{fault} (interleaved) for {blank.sum() / sfreq:.0f} s from {blank.argmax() / sfreq:.0f} s: that is a gap"
    ]


def _are_mirrored(pieces: np.ndarray) -> np.ndarray:
    """Alternating samples mirror the slow waves of the signals' difference to just under the Nyquist frequency.

    Medians over wide bands pass over a line such as the mains.
    """
    power = np.abs(np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * np.hanning(pieces.shape[1]))) ** 2
    bins = power.shape[1]
    low, middle, top = (
        np.median(power[:, round(start * bins) : round(stop * bins)], axis=1)
        for start, stop in ((0.01, 0.15), (0.4, 0.7), (0.85, 0.99))
    )
    return (np.minimum(low, top) > _MIRROR_RATIO * middle) & (middle > 1e-7 * np.nan_to_num(power).max(axis=1))


def _has_seams(piece: np.ndarray, longest: int) -> bool:
    """Alternating blocks leave steps of changing size, at one place in each period and not beside it."""
    steps = np.abs(np.diff(piece))
    if not np.isfinite(steps).all() or not np.median(steps):
        return False
    longest = min(longest, len(steps) // _FEWEST_PERIODS)
    large = np.argpartition(steps, -_LARGE_STEPS)[-_LARGE_STEPS:]
    period = max(
        range(3, longest + 1), key=lambda size: (np.bincount(large % size).max() - _LARGE_STEPS / size) * size**0.5
    )
    low, typical, high = np.quantile(
        steps[: len(steps) // period * period].reshape(-1, period), [0.3, 0.5, 0.7], axis=0
    )
    seam = int(typical.argmax())
    beside = max(np.median(high), high[seam - 1], high[(seam + 1) % period])
    return bool(typical[seam] > _SEAM_RATIO * beside and 0 < low[seam] < 0.9 * high[seam] and low[seam] > beside)
