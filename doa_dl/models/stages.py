"""How the steps of one fit are shared among a model's stages."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

from lightning import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler

from doa_dl.callbacks.finding import callbacks_of
from doa_dl.errors import require, warn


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


def steps_before(trainer: Trainer, epoch: int) -> int:
    """Count the optimiser's steps before this epoch. With accumulation, they are fewer than the batches."""
    batches = trainer.num_training_batches
    if not math.isfinite(batches):  # with max_steps alone, Lightning counts them only when training starts
        return epoch
    accumulated = {0: trainer.accumulate_grad_batches}
    for callback in callbacks_of(trainer, GradientAccumulationScheduler):
        accumulated = callback.scheduling
    firsts = sorted(first for first in accumulated if first < epoch)
    return sum((stop - first) * math.ceil(batches / accumulated[first]) for first, stop in pairwise([*firsts, epoch]))


def epochs_before(trainer: Trainer, step: int) -> float:
    """Undo `steps_before`. A step within an epoch gives a fraction."""
    epoch = bisect_right(range(step + 1), step, key=partial(steps_before, trainer)) - 1
    first = steps_before(trainer, epoch)
    return epoch + (step - first) / max(1, steps_before(trainer, epoch + 1) - first)


def total_steps(trainer: Trainer) -> int:
    """Count the optimiser's steps in the whole fit."""
    estimate = trainer.estimated_stepping_batches  # it makes Lightning count the batches, but knows no schedule
    require(math.isfinite(estimate), "the schedule needs to know when the fit ends: set max_epochs or max_steps")
    if trainer.max_epochs is None or trainer.max_epochs < 0:
        return int(estimate)
    steps = steps_before(trainer, max(1, trainer.max_epochs))
    return min(steps, trainer.max_steps) if trainer.max_steps >= 0 else steps


class StagePlan(NamedTuple):
    """The step at which each stage starts. One that starts with the next is left out."""

    starts: list[int]

    @classmethod
    def share_out(cls, stages: Sequence[Stage], trainer: Trainer) -> "StagePlan":
        """Share the fit among the `stages` in whole epochs or, where one would then get none, in steps."""
        steps = total_steps(trainer)
        *before, whole = accumulate((stage.epoch_share for stage in stages), initial=0.0)
        shares = [share / whole for share in before]

        def left_out(starts: list[int]) -> list[str]:
            spans = pairwise([*starts, steps])
            return [stage.name for stage, (start, stop) in zip(stages, spans, strict=True) if start >= stop]

        epochs = epochs_before(trainer, steps)
        starts = [steps_before(trainer, round(share * epochs)) for share in shares]
        if left_out(starts):
            starts = [min(round(share * steps), max(0, steps - 1)) for share in shares]
        if left_out(starts) and len(stages) > 1 and not getattr(trainer, "fast_dev_run", False):
            warn(f"a fit of {steps} steps leaves none for {', '.join(left_out(starts))}: raise max_epochs")
        return cls(starts)

    def stage_at(self, step: int) -> int:
        return bisect_right(self.starts, step) - 1

    def stage_and_epoch(self, trainer: Trainer) -> tuple[int, int]:
        """The number of the stage that the Trainer is in, and of the epoch within it."""
        number = self.stage_at(trainer.global_step)
        first_epoch = int(epochs_before(trainer, self.starts[number]))
        return number, max(0, trainer.current_epoch - first_epoch)

    def length_of(self, number: int, trainer: Trainer) -> tuple[int, int]:
        """The steps and the epochs of a stage."""
        start = self.starts[number]
        stop = [*self.starts, total_steps(trainer)][number + 1]
        epochs = epochs_before(trainer, max(start, stop)) - epochs_before(trainer, start)
        return max(1, stop - start), max(1, math.ceil(round(epochs, 6)))
