"""The four states of the BIS scale."""

import numpy as np

STATES = ("deep", "general", "light", "awake")
UPPER_EDGES = (40, 60, 80)
ANAESTHETISED_UP_TO, AWAKE_ABOVE = UPPER_EDGES[1:]
WAKING = (ANAESTHETISED_UP_TO + AWAKE_ABOVE) / 2
STATE_CENTRES = (20.0, 50.0, 70.0, 90.0)
PROBABILITIES = tuple(f"p_{state}" for state in STATES)  # the outputs of a model that has learnt them as classes


def state_of(bis: np.ndarray) -> np.ndarray:
    """The place in `STATES` of each value, rounded half up: 0-40, 41-60, 61-80, 81-100."""
    return np.searchsorted(UPPER_EDGES, np.floor(bis + 0.5))


def as_state_centres(bis: np.ndarray) -> np.ndarray:
    """Each value as the middle of its state. NaN stays."""
    return np.where(np.isnan(bis), bis, np.array(STATE_CENTRES, bis.dtype)[state_of(bis)])


def confusion(index: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Counts, with a row for each state of the reference and a column for each state of the index."""
    cells = state_of(reference) * len(STATES) + state_of(index)
    return np.bincount(cells, minlength=len(STATES) ** 2).reshape(len(STATES), -1)


def sensitivity_and_specificity(counts: np.ndarray) -> dict[str, dict[str, float]]:
    """Each state against the other three; NaN where the reference never allows the question."""
    hits, actual, called = counts.diagonal(), counts.sum(axis=1), counts.sum(axis=0)
    with np.errstate(invalid="ignore"):
        sensitivity, specificity = hits / actual, 1 - (called - hits) / (counts.sum() - actual)
    return {
        state: {"sensitivity": float(sensitivity[place]), "specificity": float(specificity[place])}
        for place, state in enumerate(STATES)
    }
