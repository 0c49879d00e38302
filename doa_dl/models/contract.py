"""What a plugin's model must do. The built-in ones are held to the same by the tests."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from doa_dl.errors import prefix_errors, require

_OUTPUTS = ("index", "lower", "upper", "vote", "early_index", "suppression_ratio", "suppressed")
_ROWS = 12
_TOLERANCE_SDS = 1e-3


@contextmanager
def _probing(network: Any) -> Iterator[Tensor]:
    """Give features like those of training, and leave the network's mode and the caller's seed as they were."""
    modes = {module: module.training for module in network.modules()}
    try:
        with prefix_errors(f"the model {network.name}"), torch.no_grad(), torch.random.fork_rng(devices=[]):
            network.eval()
            noise = torch.randn(2, _ROWS, len(network.columns), generator=torch.Generator().manual_seed(0))
            yield network.feature_mean + network.feature_sd * noise.to(network.feature_sd)
    finally:
        for module, training in modes.items():
            module.training = training


def _close(network: Any, one: Tensor, other: Tensor) -> bool:
    return torch.allclose(one, other, rtol=0, atol=_TOLERANCE_SDS * float(network.label_sd), equal_nan=True)


def check_causal(network: Any) -> None:
    """Refuse a wrong shape, and an output that changes with a later row."""
    with _probing(network) as features:
        require(
            network.outputs[:1] == ("index",) and set(network.outputs) <= set(_OUTPUTS),
            f"its `outputs` must be a tuple that starts with index, and may add {', '.join(_OUTPUTS[1:])}",
        )
        outputs, state = network(features)
        shape = (*features.shape[:2], len(network.outputs) + network.can_decline)
        require(outputs.shape == shape, f"must give (batch, rows, outputs), here {shape}, got {tuple(outputs.shape)}")
        require(
            isinstance(state, tuple) and all(isinstance(part, Tensor) for part in state),
            f"must give its next state as a tuple of tensors, got {type(state).__name__}",
        )
        other_future = torch.cat([features[:, : _ROWS // 2], features[:, : _ROWS // 2]], dim=1)
        require(
            _close(network, outputs[:, : _ROWS // 2], network(other_future)[0][:, : _ROWS // 2]),
            "an output changes with the rows after it, or from call to call. An index must come from the past alone",
        )


def check_streams(network: Any) -> None:
    """Refuse a model that gives other values row by row than on a whole sequence."""
    with _probing(network) as features:
        state, rows = None, []
        for row in features.split(1, dim=1):
            outputs, state = network(row, state)
            rows.append(outputs)
        require(
            _close(network, torch.cat(rows, dim=1), network(features)[0]),
            "gives other values row by row than on a whole sequence, so it cannot run on a stream: "
            "keep all that it needs of earlier rows in its state",
        )
