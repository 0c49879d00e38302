"""`model.loss` and `model.state_weights`: what an error of the index costs."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import hydra
import torch
from hydra.errors import InstantiationException
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.errors import UserError, first_line, require
from doa_dl.metrics.states import STATES, UPPER_EDGES
from doa_dl.plugins.building import construct, parameters_of
from doa_dl.settings.usage import NotedSetting, note_used

_HUBER_SDS = 0.5  # of the label, which is about 8 points of BIS
_BUILT_IN: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "l1": lambda index, target: (index - target).abs(),
    "mse": lambda index, target: (index - target).square(),
    "huber": lambda index, target: functional.smooth_l1_loss(index, target, reduction="none", beta=_HUBER_SDS),
}
NotedSetting.keys |= {"model.loss", "model.loss._target_", *(f"model.state_weights.{state}" for state in STATES)}


class Loss:
    """A built-in loss by its name, or a class or function by its `_target_`, which is imported only for a fit.

    Attributes:
        from_file: Whether a checkpoint named it. Its `_target_` is then never imported.
    """

    def __init__(self, setting: str | Mapping[str, Any]) -> None:
        self.is_own = isinstance(setting, Mapping) and isinstance(setting.get("_target_"), str)
        require(self.is_own or not isinstance(setting, Mapping), "model.loss takes arguments only beside a _target_")
        require(
            self.is_own or (isinstance(setting, str) and setting in _BUILT_IN),
            f"model.loss must be one of {', '.join(_BUILT_IN)}, or have a _target_, got {setting!r}",
        )
        self.setting, self.from_file = setting, False
        self._function = _BUILT_IN[setting] if isinstance(setting, str) else None

    def load(self) -> Callable[[Tensor, Tensor], Tensor]:
        """Make the loss, unless that is done."""
        if self._function is None:
            assert isinstance(self.setting, Mapping)
            arguments = dict(self.setting)
            target = arguments.pop("_target_")
            require(
                not self.from_file,
                f"a checkpoint may run no code, so its loss {target} must be given again: pass loss= when loading it",
            )
            self._function = _made(target, arguments)
        return self._function

    def between(self, index: Tensor, target: Tensor) -> Tensor:
        """Give the loss of each standardised value. One's own may give their mean instead."""
        note_used("model.loss", "model.loss._target_")
        function = self.load()
        losses = (function.to(index.device) if isinstance(function, nn.Module) else function)(index, target)
        require(
            isinstance(losses, Tensor) and losses.shape in (index.shape, ()),
            "model.loss must take the index and the target, and give a loss for each value or their mean",
        )
        return losses

    def __call__(self, errors: Tensor) -> Tensor:
        """Give the loss of each error, as that of an index whose target is 0."""
        losses = self.between(errors, torch.zeros_like(errors))
        require(losses.shape == errors.shape, "this model weighs its rows, so model.loss must give a loss for each")
        return losses


def _made(target: str, arguments: dict[str, Any]) -> Callable[[Tensor, Tensor], Tensor]:
    try:
        found = hydra.utils.instantiate({"_target_": target, "_partial_": True}).func
    except InstantiationException as error:
        raise UserError(
            f"model.loss._target_: {target} cannot be imported ({first_line(error.__cause__ or error)}); "
            "name a file of your own with plugins=[FILE]"
        ) from error
    if "reduction" in parameters_of(found):
        arguments.setdefault("reduction", "none")
    made = construct(found, arguments, "model.loss") if isinstance(found, type) else partial(found, **arguments)
    has_weights = isinstance(made, nn.Module) and any(True for _ in made.parameters())
    require(not has_weights, "model.loss has weights, which no fit would train: put them and `stage_loss` in a model")
    return made


class StateWeights:
    """How much each value of BIS counts in the loss, by its state. A state that is not named counts once."""

    def __init__(self, setting: Mapping[str, float] | None, is_bis: bool) -> None:
        given = {} if setting is None else setting
        require(
            isinstance(given, Mapping)
            and set(given) <= set(STATES)
            and all(isinstance(weight, int | float) and 0 < weight < math.inf for weight in given.values()),
            f"model.state_weights must give some of {', '.join(STATES)} a weight above 0, got {setting!r}",
        )
        require(is_bis or not given, "model.state_weights are for the states of BIS: set label=bis")
        self._weights = [float(given.get(state, 1)) for state in STATES] if given else None

    def __bool__(self) -> bool:
        return self._weights is not None

    def __call__(self, labelled: Tensor, bis: Tensor) -> Tensor:
        """Weigh the rows that are `labelled` by their `bis`."""
        if self._weights is None:
            return labelled
        note_used(*(f"model.state_weights.{state}" for state in STATES))
        weights = torch.full_like(bis, self._weights[0])
        for edge, weight in zip(UPPER_EDGES, self._weights[1:], strict=True):
            weights = torch.where(bis >= edge + 0.5, weight, weights)
        return labelled * weights
