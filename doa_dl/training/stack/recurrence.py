"""An LSTM for each member of a stack, in one call. torch cannot map its own over weights."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from doa_dl.training.stack import lstm_kernel

Model = TypeVar("Model", bound=nn.Module)


class StackedLstm(nn.Module):
    """Stands in for an `nn.LSTM` of one layer under `vmap`. It has that one's weights, under their names."""

    weight_ih_l0: Tensor
    weight_hh_l0: Tensor
    bias_ih_l0: Tensor
    bias_hh_l0: Tensor

    def __init__(self, lstm: nn.LSTM) -> None:
        super().__init__()
        self.original = [lstm]  # in a list, so that it is no part of the model
        self.input_size, self.hidden_size, self.num_layers = lstm.input_size, lstm.hidden_size, 1
        for name, weight in lstm.named_parameters():
            self.register_parameter(name, weight)

    def forward(self, x: Tensor, state: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        hidden, cell = state or [x.new_zeros(1, len(x), self.hidden_size)] * 2
        bias = self.bias_ih_l0 + self.bias_hh_l0
        outputs, cell = _Mapped.apply(x, hidden[0], cell[0], self.weight_ih_l0, self.weight_hh_l0, bias)
        return outputs, (outputs[None, :, -1], cell[None])


def with_stacked_lstms(model: Model) -> Model:
    """Put a `StackedLstm` in the place of each LSTM of the usual kind. Any other keeps the model from being stacked."""
    for name, part in list(model.named_modules()):
        is_usual = type(part) is nn.LSTM and part.num_layers == 1 and part.bias and part.batch_first
        if is_usual and not (part.bidirectional or part.proj_size):
            model.set_submodule(name, StackedLstm(part))
    return model


def with_own_lstms(model: nn.Module) -> None:
    """Undo `with_stacked_lstms`."""
    for name, part in list(model.named_modules()):
        if isinstance(part, StackedLstm):
            lstm = part.original[0].to(part.weight_ih_l0.device)
            lstm.load_state_dict(part.state_dict())
            model.set_submodule(name, lstm)


class _Mapped(torch.autograd.Function):
    """It is only a way to `vmap`, which gets the tensors of all members and leaves the gradient to `stacked_lstm`."""

    @staticmethod
    def forward(*_: Tensor) -> Any:
        raise NotImplementedError("a StackedLstm runs under vmap alone")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, *tensors: Tensor) -> Any:
        stacked = [
            tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, in_dims, strict=True)
        ]
        return stacked_lstm(*stacked), (0, 0)


def stacked_lstm(
    x: Tensor, hidden: Tensor, cell: Tensor, input_weights: Tensor, hidden_weights: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor]:
    """Run each member's LSTM. Every argument has the members as its first axis.

    Args:
        x: `(members, crops, rows, inputs)`.
        hidden: `(members, crops, units)`, before the first row.
        cell: Likewise.
        input_weights: As in `nn.LSTM`.
        hidden_weights: Likewise.
        bias: The sum of its two.

    Returns:
        `(members, crops, rows, units)`, and the cell after the last row.
    """
    if x.is_cpu and x.dtype == torch.float32 and not any(part.requires_grad or part.any() for part in (hidden, cell)):
        return _Kernel.apply(x, torch.cat([input_weights, hidden_weights, bias[..., None]], dim=-1))
    return as_one_lstm(x, hidden, cell, input_weights, hidden_weights, bias)


def as_one_lstm(
    x: Tensor, hidden: Tensor, cell: Tensor, input_weights: Tensor, hidden_weights: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor]:
    """As one wide LSTM with block-diagonal weights. A GPU has room for the zeros, and runs it as a single call."""
    members = len(x)
    eye = torch.eye(members, dtype=x.dtype, device=x.device)

    def diagonal(weights: Tensor) -> Tensor:
        return torch.einsum("mghi,mn->gmhni", weights.unflatten(1, (4, -1)), eye).flatten(3).flatten(0, 2)

    by_gate = bias.unflatten(1, (4, -1)).transpose(0, 1).flatten()
    weights = [diagonal(input_weights), diagonal(hidden_weights), by_gate, torch.zeros_like(by_gate)]
    start = [part.transpose(0, 1).flatten(1)[None].contiguous() for part in (hidden, cell)]
    outputs, _, cell = torch.lstm(x.permute(2, 1, 0, 3).flatten(2), start, weights, True, 1, 0.0, True, False, False)
    return outputs.unflatten(2, (members, -1)).permute(2, 1, 0, 3), cell[0].unflatten(1, (members, -1)).transpose(0, 1)


class _Kernel(torch.autograd.Function):
    """`lstm_kernel`, from a state of zeros."""

    @staticmethod
    def forward(context: Any, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        context.set_materialize_grads(False)
        context.weights = weights.detach().numpy()
        outputs, *context.kept = lstm_kernel.run_forward(x.detach().contiguous().numpy(), context.weights)
        last_cell = context.kept[-1][:, -1].reshape(len(x), -1, x.shape[1]).transpose(0, 2, 1)
        return torch.from_numpy(outputs), torch.from_numpy(last_cell.copy())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor]:
        d_outputs, d_cell = gradients
        if d_cell is not None:
            raise NotImplementedError("in a stack, no gradient passes through the last cell of an LSTM")
        for_x = context.needs_input_grad[0]
        d_x, d_weights = lstm_kernel.run_backward(d_outputs.contiguous().numpy(), context.weights, *context.kept, for_x)
        return torch.from_numpy(d_x) if for_x else None, torch.from_numpy(d_weights)
