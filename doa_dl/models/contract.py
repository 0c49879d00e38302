"""What a plugin's model must do. The built-in ones are held to the same by the tests."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from doa_dl.errors import prefix_errors, require
from doa_dl.preprocess.outputs import TAKEN
from doa_dl.settings.sections import Loading
from doa_dl.tensors import forked_generators

_ROWS = 12
_TOLERANCE_SDS = 1e-3


@contextmanager
def evaluation_mode(network: torch.nn.Module) -> Iterator[None]:
    """After the block, each part is in the mode that it had before."""
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def _probing(network: Any, rows: int | None = None) -> Iterator[Tensor]:
    """Give features like those of training, and leave the network's mode and the caller's seed as they were."""
    rows = rows or min(_ROWS, max(2, crop_rows(network)))
    noise = torch.randn(2, rows, len(network.columns), generator=torch.Generator().manual_seed(0))
    with (
        prefix_errors(f"the model {network.name}"),
        torch.no_grad(),
        forked_generators(network.device),
        evaluation_mode(network),
    ):
        yield network.feature_mean + network.feature_sd * noise.to(network.feature_sd)


def crop_rows(network: Any) -> int:
    """The length of the crops that it was trained on, by its card."""
    loader = network.card.get("recipe", {}).get("loader", {})
    return rows_in(network, loader.get("crop_s", Loading.crop_s))


def rows_in(network: Any, seconds: float) -> int:
    step_s = network.stored_settings.get("features", {}).get("step_s", 1)
    return max(1, round(seconds / step_s))


def reads_other_rows(network: Any) -> bool:
    """Whether a row of a crop gives other values than it does by itself, for the rows before it or for its place."""
    with _probing(network, crop_rows(network)) as features:
        in_crop = network(features[:1])[0][0]
        alone = network(features[0][:, None])[0][:, 0]
    return not _close(network, in_crop, alone)


def _close(network: Any, one: Tensor, other: Tensor) -> bool:
    return torch.allclose(one, other, rtol=0, atol=_TOLERANCE_SDS * float(network.label_sd), equal_nan=True)


def check_causal(network: Any) -> None:
    """Refuse a wrong shape, and an output that changes with a later row."""
    with _probing(network) as features:
        names = network.outputs
        require(
            names[:1] == ("index",) and len(set(names)) == len(names),
            "its `outputs` must be a tuple that starts with index, and has each name once",
        )
        for name in names:
            require(
                isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in TAKEN,
                f"its output {name!r} needs another name: of letters, digits and _, and none of {', '.join(TAKEN)}",
            )
        outputs, state = network(features)
        shape = (*features.shape[:2], len(network.outputs) + network.can_decline)
        require(outputs.shape == shape, f"must give (batch, rows, outputs), here {shape}, got {tuple(outputs.shape)}")
        require(
            isinstance(state, tuple) and all(isinstance(part, Tensor) for part in state),
            f"must give its next state as a tuple of tensors, got {type(state).__name__}",
        )
        half = features.shape[1] // 2
        other_future = torch.cat([features[:, :half], features.flip(1)[:, half:]], dim=1)
        require(
            _close(network, outputs[:, :half], network(other_future)[0][:, :half]),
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
