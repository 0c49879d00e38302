"""The optimiser and the schedule of one stage."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.optim.lr_scheduler import LRScheduler

from doa_dl.errors import require
from doa_dl.plugins.building import construct, parameters_of

_LENGTH_ARGUMENTS = ("T_max", "total_steps")


class WarmUpAndDecay(LRScheduler):
    """The built-in schedule: the rate rises over a tenth of the `steps`, and then falls to zero.

    A group that a callback adds later keeps the rate that the callback gives it.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, steps: int) -> None:
        self.steps = steps
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        rising = (self.last_epoch + 1) / max(1, self.steps / 10)
        falling = (1 - self.last_epoch / self.steps) / 0.9
        factor = max(0, min(rising, falling, 1))
        added = self.optimizer.param_groups[len(self.base_lrs) :]
        return [peak * factor for peak in self.base_lrs] + [group["lr"] for group in added]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"steps": self.steps})  # a fit may be resumed for more epochs


@dataclass(frozen=True)
class Optimization:
    """The `optimizer` and `scheduler` settings. Where a class is None, the built-in choice takes its arguments."""

    optimizer: Any = None
    optimizer_arguments: Mapping[str, Any] = field(default_factory=dict)
    scheduler: Any = None
    scheduler_arguments: Mapping[str, Any] = field(default_factory=dict)
    interval: str = "epoch"
    monitor: str = "train_loss"

    def make_optimizer(
        self,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        weight_decay: float,
        momentum: float | None,
        default: type = torch.optim.AdamW,
    ) -> torch.optim.Optimizer:
        """The model's own three settings hold, unless the optimiser's name them."""
        kind = self.optimizer or (default if momentum is None else torch.optim.SGD)
        taken = parameters_of(kind)
        arguments: dict[str, Any] = {"lr": learning_rate}
        for key, value, off in (("weight_decay", weight_decay, "0"), ("momentum", momentum, "null")):
            require(key in taken or not value, f"the optimizer {kind.__name__} has no {key}: set model.{key}={off}")
            arguments |= {key: value} if key in taken and value is not None else {}
        arguments |= {"foreach": True} if self.optimizer is None and "fused" not in self.optimizer_arguments else {}
        optimizer = construct(partial(kind, list(parameters)), arguments | dict(self.optimizer_arguments), "optimizer")
        require(isinstance(optimizer, torch.optim.Optimizer), f"optimizer._target_ gave a {type(optimizer).__name__}")
        return optimizer

    def make_schedule(self, optimizer: torch.optim.Optimizer, steps: int, epochs: int) -> dict[str, Any]:
        """As Lightning takes it, for a stage of this length."""
        if self.scheduler is None:
            return {"scheduler": WarmUpAndDecay(optimizer, steps), "interval": "step"}
        length = steps if self.interval == "step" else epochs
        scheduler = _scheduler(self.scheduler, self.scheduler_arguments, optimizer, length)
        # The final fit has no validation patients. Its rate then stays as it is.
        strict = not self.monitor.startswith("val_")
        return {"scheduler": scheduler, "interval": self.interval, "monitor": self.monitor, "strict": strict}


def _scheduler(kind: Any, given: Mapping[str, Any], optimizer: torch.optim.Optimizer, length: int) -> Any:
    """Make a scheduler for so many steps or epochs. Any that it chains come as partials, and are made first."""
    taken = parameters_of(kind)
    arguments: dict[str, Any] = {key: length for key in _LENGTH_ARGUMENTS if key in taken} | dict(given)
    if chained := arguments.get("schedulers"):
        is_made_here = isinstance(chained, list) and all(isinstance(link, partial) for link in chained)
        require(is_made_here, "scheduler.schedulers must list a _target_ for each")
        lengths = [max(1, stop - start) for start, stop in pairwise([0, *arguments.get("milestones", []), length])]
        lengths += [length] * (len(chained) - len(lengths))
        arguments["schedulers"] = [
            _scheduler(link.func, link.keywords, optimizer, own_length)
            for link, own_length in zip(chained, lengths, strict=False)
        ]
    factory = partial(kind, optimizer=optimizer) if "optimizer" in taken else partial(kind, optimizer)
    scheduler = construct(factory, arguments, "scheduler")
    require(hasattr(scheduler, "step"), f"scheduler._target_ gave a {type(scheduler).__name__}")
    return scheduler
