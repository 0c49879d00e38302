"""A recording as rows of features, one for each window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from doa_dl.preprocess.outputs import own_outputs
from doa_dl.preprocess.quality import STATUSES, UNCERTAIN, UNFAMILIAR, WARM_UP, shown_if_uncertain, with_declined

# From the rows of one stretch to a network's outputs, and whether it declines each.
Reader = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | float]]


@dataclass(frozen=True)
class FeatureSeries:
    """One row for each window, timed at its end. `values` is NaN where `status` is a fault."""

    time_s: np.ndarray
    values: np.ndarray
    quality: np.ndarray
    status: np.ndarray  # places in STATUSES

    def stretches(self, reset_after_s: float) -> list[np.ndarray]:
        """The usable rows, split where none came for so long that memory of the past is out of date."""
        rows = np.flatnonzero(np.isin(self.status, (0, WARM_UP, UNCERTAIN)))
        step_s = self.time_s[1] - self.time_s[0] if len(self.time_s) > 1 else 0
        breaks = 1 + np.flatnonzero((np.diff(rows) - 1) * step_s >= reset_after_s)
        return [rows[start:stop] for start, stop in pairwise([0, *breaks, len(rows)]) if stop > start]

    def table(
        self, read: Reader, names: Sequence[str], reset_after_s: float, limits: tuple[float, float]
    ) -> dict[str, np.ndarray]:
        """The columns of `predict`. An unusable window is blank, and `read` never sees it."""
        outputs, declined = np.full((len(self.time_s), len(names)), np.nan), np.zeros(len(self.time_s))
        for rows in self.stretches(reset_after_s):
            outputs[rows], declined[rows] = read(self.values[rows])
        # A row that is uncertain for its rate alone may still be no EEG.
        status = np.where(
            (self.status == UNCERTAIN) & (declined == 1), UNFAMILIAR, with_declined(self.status, declined)
        )
        shown = (status == 0)[:, None] | ((status == UNCERTAIN)[:, None] & shown_if_uncertain(names))
        outputs[~shown] = np.nan
        index, *others = np.where(own_outputs(names), outputs, outputs.clip(*limits)).round(4).T
        named = dict(zip(names[1:], others, strict=True))
        return {
            "time_s": self.time_s,
            "index": index,
            "quality": self.quality,
            **named,
            "status": np.array(STATUSES)[status],
        }

    def behind(self, covariates: Sequence[float]) -> "FeatureSeries":
        """With these values in front of each row."""
        return replace(self, values=behind_covariates(self.values, covariates))


def behind_covariates(rows: np.ndarray, covariates: Sequence[float]) -> np.ndarray:
    return np.hstack([np.tile(np.array(covariates, np.float32), (len(rows), 1)), rows]) if covariates else rows
