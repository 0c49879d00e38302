"""Finding induction and emergence in a reference of any kind."""

import numpy as np

_END_S = 60
_LEAST_CHANGE = 0.25  # of the reference's range


def transitions(
    time_s: np.ndarray, reference: np.ndarray, reach_min: float, rises_with_depth: bool | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Which of one recording's points belong to its induction, and which to its emergence.

    Induction is the first time that the reference gets halfway from its first minute to its level under anaesthesia,
    with `reach_min` on either side. Emergence is the same, backwards from the end. An end that is not clearly lighter
    than that level has none. Where the direction is unknown, the median is taken for that level.
    """
    lightness = -reference if rises_with_depth else reference
    level, middle = np.median(lightness), np.quantile(lightness, (0.01, 0.99)).mean()
    if rises_with_depth is not None and level > middle:  # most of it is awake
        level = np.median(lightness[lightness <= middle])

    def near_crossing(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
        change = np.median(values[time_s <= time_s[0] + _END_S]) - level
        if (abs(change) if rises_with_depth is None else change) <= _LEAST_CHANGE * np.ptp(values):
            return np.zeros(len(time_s), dtype=bool)
        return np.abs(time_s - time_s[((values - level) / change <= 0.5).argmax()]) <= 60 * reach_min

    return near_crossing(time_s, lightness), near_crossing(-time_s[::-1], lightness[::-1])[::-1]
