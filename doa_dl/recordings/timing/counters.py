"""A column that counts the samples or their packets, and may wrap."""

import math
from typing import NamedTuple

import numpy as np

_LONGEST_PACKET = 32  # rows. What stays the same for longer is a clock of seconds


class Counter(NamedTuple):
    places: np.ndarray  # of each row in the sequence, from 0, with room for the rows that were lost
    cycle: float  # the rows after which it starts again, and so the loss that it cannot see; infinite if it never does

    @property
    def skipped(self) -> int:
        return int(self.places[-1] + 1 - len(self.places))


def counter_in(values: np.ndarray) -> Counter | None:
    """None if this is no counter."""
    sizes = np.diff(np.flatnonzero(np.diff(values[:2000])))
    size = int(np.median(sizes)) if len(sizes) > 8 else 1
    if not 1 < size <= _LONGEST_PACKET or np.mean(sizes == size) < 0.9:
        return _of_rows(values)
    firsts = np.append(0, 1 + np.flatnonzero(np.diff(values)))
    if (packets := _of_rows(values[firsts])) is None:
        return None
    lost = size * (packets.places - np.arange(len(firsts)))
    return Counter(np.arange(len(values)) + np.repeat(lost, np.diff(firsts, append=len(values))), size * packets.cycle)


def _of_rows(values: np.ndarray) -> Counter | None:
    head = np.diff(values[:2000])
    if len(head) < 8 or (step := np.median(head)) not in (1, 2) or np.mean(head == step) < 0.8:
        return None
    if not np.isfinite(values).all() or (values % 1).any():
        return None
    steps, cycle = np.diff(values), math.inf
    if (steps < 0).any():
        cycle = values.max() + step - values.min()
        if cycle > 2**16 or np.median(values[1:][steps < 0]) > values.min() + cycle / 4:
            return None
        steps %= cycle
    if np.mean(steps == step) < 0.8 or np.mean(steps == 0) > 0.01:
        return None
    return Counter(np.append(0, np.round(steps / step).clip(1).astype(np.int64).cumsum()), cycle / step)
