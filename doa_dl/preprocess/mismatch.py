"""How a recording's amplifier differs from the one that a model expects, as the numbers that steer the conversion."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from doa_dl.errors import warn
from doa_dl.recordings.amplifier import Amplifier

# What an unknown amplifier is taken for, once its spectrum shows that it is not the expected one.
ORDINARY = Amplifier(high_pass_hz=0.3)
# Where a noise floor shows. They keep clear of mains at 50 and 60 Hz.
FLOOR_BANDS_HZ = ((34, 38), (38, 42), (42, 46), (53, 57))
# The mean square of the slope of EEG of ordinary size under anaesthesia (580 µV/s), for which floors are stated.
ORDINARY_SLOPE_DB = 55.3
LOWEST_HIGH_PASS_HZ = 0.1  # undoing a high-pass any further would only bring up drift
_FAR_HIGH_PASS_HZ = 1.5
_NARROW_SHARE = 0.9


class Mismatch(NamedTuple):
    """All are numbers, so that an exported graph can take them in its state."""

    told: float  # 0 if the amplifier is unknown. The next four then hold as far as the spectrum bears them out
    high_pass_shift_hz: float  # the recording's corner less the expected one
    cut: float  # 1 if the expected cut-off must be applied
    floor_gain_s: float  # of the noise to add, for each µV/s of the EEG's slope
    distance: float  # from 0 for the expected amplifier to 1 for a very different one
    narrow: float  # 1 if the recording was cut off below what the features read
    floor_bands: float  # how many of FLOOR_BANDS_HZ the recording's rate holds


def mismatch_of(
    given: Amplifier | None, expected: Amplifier | None, sfreq: float, highest_hz: float, guess: bool = True
) -> Mismatch:
    """Compare two amplifiers.

    Args:
        given: The recording's, or None if it is unknown.
        expected: The model's. None converts nothing.
        sfreq: The recording's rate.
        highest_hz: The highest frequency that the model's features read.
        guess: `preprocess.guess_amplifier`. Without it, one that no conversion can mend counts as unknown.
    """
    is_too_slow = sfreq < 2 * highest_hz  # such a rate has cut the EEG off, whatever its amplifier passed
    if not guess and (
        given is None or expected is None or is_too_slow or _is_beyond_mending(given, expected, highest_hz)
    ):
        return Mismatch(0, 0, 0, 0, 0, 0, 0)
    if expected is None:
        return Mismatch(given is not None, 0, 0, 0, 0, 0, 0)
    # To a model that reads none of these bands, what is in them does not matter.
    bands = sum(high <= 0.475 * sfreq for _, high in FLOOR_BANDS_HZ) if highest_hz >= FLOOR_BANDS_HZ[0][1] else 0
    source = given or ORDINARY
    shift_hz = max(source.high_pass_hz, LOWEST_HIGH_PASS_HZ) - max(expected.high_pass_hz, LOWEST_HIGH_PASS_HZ)
    floor, expected_floor = _floor_density(source), _floor_density(expected)
    floor_distance = abs(expected_floor - floor) / max(floor, expected_floor, 10 ** (-20 / 10))
    cut_off_hz, expected_cut_off_hz = source.low_pass_hz or math.inf, expected.low_pass_hz or math.inf
    return Mismatch(
        told=given is not None,
        high_pass_shift_hz=shift_hz,
        cut=given is not None and expected_cut_off_hz < min(cut_off_hz, sfreq / 2),
        floor_gain_s=math.sqrt(max(0, expected_floor - floor) / 10 ** (ORDINARY_SLOPE_DB / 10)),
        distance=min(1, max(abs(shift_hz) / _FAR_HIGH_PASS_HZ, floor_distance)),
        narrow=_is_narrower(source, expected, highest_hz),
        floor_bands=bands,
    )


def warn_of_mismatch(
    given: Amplifier | None, expected: Amplifier | None, sfreq: float, highest_hz: float, guess: bool
) -> None:
    """Say what a conversion cannot mend. The arguments are those of `mismatch_of`."""
    if given is None:
        return
    if expected is None:
        if not given.from_file:
            warn(f"this model does not know its own amplifier, so nothing is converted from {given}")
    elif not guess:
        if sfreq < 2 * highest_hz:
            warn(
                f"a rate of {sfreq:g} Hz cuts the EEG off under {highest_hz:g} Hz, so the amplifier is read as unknown"
            )
        elif _is_beyond_mending(given, expected, highest_hz):
            warn(f"the amplifier ({given}) cannot be converted to the model's ({expected}), so it is read as unknown")
    elif _is_narrower(given, expected, highest_hz):
        warn(
            f"the amplifier cuts off at {given.low_pass_hz:g} Hz, and this model reads up to {highest_hz:g} Hz. "
            "What shows waking is gone, so every reading is blank as unfamiliar"
        )
    elif _is_noisier(given, expected):
        warn(f"the amplifier ({given}) is noisier than the model's ({expected}), and noise cannot be taken out")


def narrowest_amplifier(amplifiers: Iterable[Amplifier | None]) -> Amplifier | None:
    """The amplifier to which all of these can be brought, since filtering and noise can only be added."""
    known = [amplifier for amplifier in amplifiers if amplifier is not None]
    if not known:
        return None
    return Amplifier(
        max(amplifier.high_pass_hz for amplifier in known),
        min((amplifier.low_pass_hz for amplifier in known if amplifier.low_pass_hz), default=None),
        max((amplifier.noise_floor_db for amplifier in known if amplifier.noise_floor_db is not None), default=None),
    )


def _is_narrower(given: Amplifier, expected: Amplifier, highest_hz: float) -> bool:
    return (given.low_pass_hz or math.inf) < _NARROW_SHARE * min(highest_hz, expected.low_pass_hz or math.inf)


def _is_noisier(given: Amplifier, expected: Amplifier) -> bool:
    return _floor_density(given) > 2 * max(_floor_density(expected), 10 ** (-25 / 10))


def _is_beyond_mending(given: Amplifier, expected: Amplifier, highest_hz: float) -> bool:
    return _is_narrower(given, expected, highest_hz) or _is_noisier(given, expected)


def _floor_density(amplifier: Amplifier) -> float:
    return 0.0 if amplifier.noise_floor_db is None else 10 ** (amplifier.noise_floor_db / 10)
