"""The optimiser and the schedule of one stage."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import nn

from doa_dl.errors import require
from doa_dl.plugins.building import construct, parameters_of

_LENGTH_ARGUMENTS = ("T_max", "total_steps")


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
            scheduler = torch.optim.lr_scheduler.LambdaLR(
                optimizer, lambda step: max(0, min((step + 1) / max(1, steps / 10), (1 - step / steps) / 0.9, 1))
            )
            return {"scheduler": scheduler, "interval": "step"}
        length = steps if self.interval == "step" else epochs
        lengths = {key: length for key in _LENGTH_ARGUMENTS if key in parameters_of(self.scheduler)}
        scheduler = construct(partial(self.scheduler, optimizer), lengths | dict(self.scheduler_arguments), "scheduler")
        require(hasattr(scheduler, "step"), f"scheduler._target_ gave a {type(scheduler).__name__}")
        # The final fit has no validation patients. Its rate then stays as it is.
        strict = not self.monitor.startswith("val_")
        return {"scheduler": scheduler, "interval": self.interval, "monitor": self.monitor, "strict": strict}
