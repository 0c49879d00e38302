"""What came before a training crop. A crop lasts minutes, and the baseline that a model reads covers half an hour."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from doa_dl.data.batches import Crop, LabelledSequence
from doa_dl.features.baseline import BASELINE_S, FLOOR_S, BaselineColumns, power_of
from doa_dl.features.spectrum import decibels

_JUST_STARTED, _STARTED_LATE = 0.2, 0.3  # shares of the crops; the others have a whole baseline
_PAST_IS_STRETCHED = 0.35
_ONCE_SUPPRESSED, _SUPPRESSED_BY_DB = 0.1, (10, 25)  # a suppression that has ended leaves a low floor, and no arousal


class Earlier(NamedTuple):
    """The baseline at a crop's first row, without any fault."""

    floor_db: float
    level_db: float
    seconds: int  # that it covers; 0 for a monitor that starts with the crop
    quietest: Crop  # the stretch that set the floor
    quietest_level_db: float


class EarlierEeg:
    """Gives crops their baselines. It keeps two numbers for each second of the sequences that it has met."""

    def __init__(self, columns: BaselineColumns) -> None:
        self._columns = columns
        self._series: dict[LabelledSequence, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, crop: Crop, rng: np.random.Generator) -> Earlier:
        """Draw for how long the monitor has run, and take the baseline over that time.

        Where the recording has less past than that, what there is sometimes stands for the rest. Or else no short
        recording of waking would ever come with a long baseline.
        """
        kind = rng.random()
        if kind < _JUST_STARTED:
            seconds = 0
        elif kind < _JUST_STARTED + _STARTED_LATE:
            seconds = round(FLOOR_S * (BASELINE_S / FLOOR_S) ** rng.random())
        else:
            seconds = BASELINE_S
        if seconds > crop.start and rng.random() > _PAST_IS_STRETCHED:
            seconds = crop.start if crop.start >= FLOOR_S else 0
        floors_db, levels_db = self._series_of(crop.sequence)
        first = max(0, crop.start - seconds)
        last = max(first, crop.start - FLOOR_S)
        start = first + int(floors_db[first : last + 1].argmin())
        quietest = Crop(crop.sequence, start, start + FLOOR_S)
        floor_db = floors_db[start] - rng.uniform(*_SUPPRESSED_BY_DB) * (rng.random() < _ONCE_SUPPRESSED)
        return Earlier(floor_db, levels_db[first : last + 1].mean(), seconds, quietest, levels_db[start])

    def _series_of(self, sequence: LabelledSequence) -> tuple[np.ndarray, np.ndarray]:
        """The fast power and the level of the `FLOOR_S` that begin at each row."""
        if sequence not in self._series:
            fast_db, level_db = self._columns.levels_db(torch.from_numpy(sequence.features()))
            floors = _means_ahead(power_of(fast_db.double()).numpy())
            self._series[sequence] = (
                decibels(torch.from_numpy(floors)).float().numpy(),
                _means_ahead(level_db.numpy()),
            )
        return self._series[sequence]


def _means_ahead(column: np.ndarray) -> np.ndarray:
    weights = np.full(FLOOR_S, 1 / FLOOR_S)
    return ndimage.correlate1d(column[:, 0], weights, origin=-(FLOOR_S // 2))
