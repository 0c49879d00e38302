"""A stock of faulty crops. Making one costs more than learning from it, so each serves several batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from doa_dl.data.batches import MarkedBatch

Maker = Callable[[], MarkedBatch]
_PARTS_BETWEEN_USES = 0.6  # further apart they are better mixed, but an epoch waits longer for its first parts


def from_stock(
    plan: Callable[[int], Maker], counts: Sequence[int], reuse: int, part_size: int, device: torch.device
) -> Iterator[list[MarkedBatch]]:
    """Give each step its share of faulty crops.

    On a CPU, a second thread makes the next part of the stock while the model learns. That changes no value.

    Args:
        plan: Draws so many crops and a seed, and returns what gives them their faults.
        counts: How many crops each step takes.
        reuse: How often each crop is taken.
        part_size: How many are made at once, at most.
        device: Where they are made.

    Yields:
        A step's crops, as one batch from each part that has any.
    """
    fresh = max([*counts, math.ceil(sum(counts) / reuse)])
    sizes = [len(part) for part in np.array_split(np.arange(fresh), max(1, math.ceil(fresh / part_size)))]
    parts, places = _order_of_use(sizes, reuse)
    stock: dict[int, Maker] = {}
    planned = taken = 0
    # A new thread takes on torch's limit on threads when it first asks for it.
    with ThreadPoolExecutor(1, initializer=torch.get_num_threads) as worker:
        for count in counts:
            step = slice(taken, taken + count)
            taken += count
            while count and planned < min(len(sizes), parts[step].max() + 2):
                make = plan(sizes[planned])
                stock[planned] = worker.submit(make).result if device.type == "cpu" else _made_now(make)
                planned += 1
            yield [stock[part]().select(places[step][parts[step] == part]) for part in np.unique(parts[step])]
            for part in set(stock) - set(parts[taken:].tolist()):
                del stock[part]


def _order_of_use(sizes: Sequence[int], reuse: int) -> tuple[np.ndarray, np.ndarray]:
    """For each use of a crop in turn: its part, and its place in that."""
    parts = np.repeat(np.arange(len(sizes)), sizes)
    places = np.concatenate([np.arange(size) for size in sizes])
    uses = np.arange(reuse)[:, None] + torch.rand(reuse, len(parts), device="cpu").numpy()
    order = np.argsort(parts + _PARTS_BETWEEN_USES * uses, axis=None) % max(1, len(parts))
    return parts[order], places[order]


def _made_now(make: Maker) -> Maker:
    batch = make()
    return lambda: batch
