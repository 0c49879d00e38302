"""A column that counts the samples, and may wrap."""

import numpy as np


def counted_rows(values: np.ndarray) -> np.ndarray | None:
    """Each row's place in the sequence, from 0, with room for the rows that were lost. None if this is no counter."""
    head = np.diff(values[:2000])
    if len(head) < 8 or (step := np.median(head)) not in (1, 2) or np.mean(head == step) < 0.8:
        return None
    if not np.isfinite(values).all() or (values % 1).any():
        return None
    steps = np.diff(values)
    if (steps < 0).any():
        cycle = values.max() + step - values.min()
        if cycle > 2**16 or np.median(values[1:][steps < 0]) > values.min() + cycle / 4:
            return None
        steps %= cycle
    if np.mean(steps == step) < 0.8 or np.mean(steps == 0) > 0.01:
        return None
    return np.append(0, np.round(steps / step).clip(1).astype(np.int64).cumsum())
