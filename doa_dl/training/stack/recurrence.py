"""An LSTM for each member of a stack, in one call."""

from typing import Any

import torch
from torch import Tensor

from doa_dl.training.stack import lstm_kernel


def stacked_lstm(x: Tensor, input_weights: Tensor, hidden_weights: Tensor, bias: Tensor) -> Tensor:
    """`(members, crops, rows, inputs)` to `(members, crops, rows, hidden)`, from a state of zeros.

    The weights are those of `nn.LSTM`, with the members as their first axis.
    """
    if x.device.type == "cpu" and x.dtype == torch.float32:
        return _Kernel.apply(x, torch.cat([input_weights, hidden_weights, bias[..., None]], dim=-1))
    return as_one_lstm(x, input_weights, hidden_weights, bias)


def as_one_lstm(x: Tensor, input_weights: Tensor, hidden_weights: Tensor, bias: Tensor) -> Tensor:
    """As one wide LSTM with block-diagonal weights. A GPU has room for the zeros, and runs it as a single call."""
    members, crops = x.shape[:2]
    eye = torch.eye(members, dtype=x.dtype, device=x.device)

    def diagonal(weights: Tensor) -> Tensor:
        return torch.einsum("mghi,mn->gmhni", weights.unflatten(1, (4, -1)), eye).flatten(3).flatten(0, 2)

    by_gate = bias.unflatten(1, (4, -1)).transpose(0, 1).flatten()
    weights = [diagonal(input_weights), diagonal(hidden_weights), by_gate, torch.zeros_like(by_gate)]
    start = x.new_zeros(1, crops, members * hidden_weights.shape[-1])
    hidden = torch.lstm(x.permute(2, 1, 0, 3).flatten(2), (start, start), weights, True, 1, 0.0, True, False, False)[0]
    return hidden.unflatten(2, (members, -1)).permute(2, 1, 0, 3)


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weights: Tensor) -> Tensor:
        context.weights = weights.detach().numpy()
        hidden, *context.kept = lstm_kernel.run_forward(x.detach().contiguous().numpy(), context.weights)
        return torch.from_numpy(hidden)

    @staticmethod
    def backward(context: Any, *d_hidden: Tensor) -> tuple[Tensor | None, Tensor]:
        for_x = context.needs_input_grad[0]
        d_x, d_weights = lstm_kernel.run_backward(
            d_hidden[0].contiguous().numpy(), context.weights, *context.kept, for_x
        )
        return torch.from_numpy(d_x) if for_x else None, torch.from_numpy(d_weights)
