"""How the steps of one fit are shared among a model's stages."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from lightning import Trainer

from doa_dl.errors import warn


class Stage(NamedTuple):
    """A part of a fit, with an optimiser and a schedule of its own.

    Attributes:
        name: What curves call it.
        epoch_share: Its share of the Trainer's epochs.
        supervised: Whether its loss reads the label.

    Example:
        >>> from doa_dl.models import Stage
        >>> stages = [Stage("pretraining", 0.3, supervised=False), Stage("fine_tuning", 0.7)]
        >>> stages[-1]
        Stage(name='fine_tuning', epoch_share=0.7, supervised=True)
    """

    name: str
    epoch_share: float
    supervised: bool = True


def steps_per_epoch(trainer: Trainer) -> int:
    """Steps of the optimiser, which may be fewer than the batches."""
    return max(1, math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches))


class StagePlan(NamedTuple):
    """The step at which each stage starts. One that starts with the next is left out."""

    starts: list[int]

    @classmethod
    def share_out(cls, stages: Sequence[Stage], trainer: Trainer) -> "StagePlan":
        """In whole epochs or, where a stage would then get none, in steps."""
        steps = trainer.estimated_stepping_batches
        before = [0.0, *accumulate(stage.epoch_share for stage in stages)]
        for unit in (steps_per_epoch(trainer), 1):
            starts = [unit * round(share / before[-1] * steps / unit) for share in before[:-1]]
            starts = [min(start, max(0, int(steps) - 1)) for start in starts]
            empty = [
                stage.name
                for stage, (start, stop) in zip(stages, pairwise([*starts, steps]), strict=True)
                if start >= stop
            ]
            if not empty and not any(start % unit for start in starts):
                break
        if empty and len(stages) > 1 and not getattr(trainer, "fast_dev_run", False):
            warn(f"a fit of {steps} steps leaves none for {', '.join(empty)}: raise max_epochs")
        return cls(starts)

    def stage_at(self, step: int) -> int:
        return bisect_right(self.starts, step) - 1

    def stage_and_epoch(self, trainer: Trainer) -> tuple[int, int]:
        """The number of the stage that the Trainer is in, and of the epoch within it."""
        number = self.stage_at(trainer.global_step)
        return number, trainer.current_epoch - self.starts[number] // steps_per_epoch(trainer)

    def steps_of(self, number: int, trainer: Trainer) -> int:
        stop = [*self.starts, int(trainer.estimated_stepping_batches)][number + 1]
        return max(1, stop - self.starts[number])
