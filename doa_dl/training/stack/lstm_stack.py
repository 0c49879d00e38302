"""A stack of `Lstm` or `SdaeLstm` models, written out by hand: torch cannot map an LSTM over weights."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from doa_dl.data.batches import Batches
from doa_dl.models.base import OUTLIER_SDS
from doa_dl.models.lstm import Lstm
from doa_dl.models.sdae_lstm import divergence_from
from doa_dl.training.stack.base import Stack
from doa_dl.training.stack.crops import CropTable, runs_of
from doa_dl.training.stack.parts import in_parts
from doa_dl.training.stack.recurrence import stacked_lstm

_NOISE_OFFSETS = 2**20
_Weights = dict[str, Tensor]


class LstmStack(Stack):
    """Drawing random numbers would take a third of a step, so each crop reads its noise from a place in a table."""

    noise: Tensor
    kept: Tensor
    scale: Tensor
    shift: Tensor
    label_scaling: Tensor

    def __init__(self, members: Sequence[Lstm], table: CropTable, threads: int) -> None:
        super().__init__(members)
        self.table, self.pool, first = table, ThreadPoolExecutor(threads), members[0]
        self.depth = len(getattr(first, "autoencoders", []))
        mean, sd = (
            torch.stack([getattr(member, name)[member.chosen] for member in members]).repeat(1, table.rows)[:, None]
            for name in ("feature_mean", "feature_sd")
        )
        generator = torch.Generator().manual_seed(0)
        size = _NOISE_OFFSETS + table.rows * max(max(weight.shape[1:]) for weight in self.weights)
        buffers = {
            "scale": 1 / sd,
            "shift": -mean / sd,
            "label_scaling": torch.tensor([[member.label_mean, member.label_sd] for member in members]).T[..., None],
            "noise": first.input_noise_sd * torch.randn(size, generator=generator),
            "kept": (torch.rand(size, generator=generator) >= getattr(first, "masking", 0)).float(),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def train_dataloader(self) -> Batches:
        def epoch() -> Iterator[Tensor]:
            plan, stages, drawn = self.members[0].stage_plan, self.members[0].stages(), {}
            assert plan is not None
            place = plan.stage_and_epoch(self.trainer)
            for step in range(self.table.loading.steps_per_epoch):
                if (supervised := stages[plan.stage_at(self.trainer.global_step)].supervised) not in drawn:
                    drawn[supervised] = self.table.draw(place, supervised, _NOISE_OFFSETS)
                yield drawn[supervised][step]

        return Batches(self.table.loading.steps_per_epoch, epoch)

    def member_losses(self, batch: Tensor) -> Tensor:
        if not batch.is_cpu:
            return self._losses(batch, slice(None), *self.weights)
        return in_parts(partial(self._losses, batch), self.weights, self.pool)

    def _losses(self, batch: Tensor, part: slice, *own: Tensor) -> Tensor:
        """Of a `part` of the members, whose weights are `own`."""
        (starts, offsets), weights = batch[:, part], dict(zip(self.names, own, strict=True))
        x = self.table.cut(self.table.features, starts)
        x = torch.addcmul(self.shift[part], x, self.scale[part], out=x).clamp_(-OUTLIER_SDS, OUTLIER_SDS)
        if self.stage.supervised:
            return self._index_losses(weights, x, starts, offsets, self.label_scaling[:, part])
        return self._autoencoder_losses(weights, x, starts, offsets)

    def _index_losses(self, weights: _Weights, x: Tensor, starts: Tensor, offsets: Tensor, scaling: Tensor) -> Tensor:
        (members, crops), rows = starts.shape, self.table.rows
        x = x.add_(runs_of(self.noise, offsets, x.shape[-1])).view(members, crops * rows, -1)
        hidden = stacked_lstm(
            _encode(weights, x, range(self.depth)).view(members, crops, rows, -1),
            weights["lstm.weight_ih_l0"],
            weights["lstm.weight_hh_l0"],
            weights["lstm.bias_ih_l0"] + weights["lstm.bias_hh_l0"],
        )
        target, labelled = (
            self.table.cut(values, starts).flatten(1) for values in (self.table.target, self.table.labelled)
        )
        mean, sd = scaling
        errors = _linear(weights, hidden.flatten(1, 2), "head").squeeze(-1) - (target - mean) / sd
        return (self.members[0].penalty(errors) * labelled).sum(1) / labelled.sum(1).clamp(min=1)

    def _autoencoder_losses(self, weights: _Weights, x: Tensor, starts: Tensor, offsets: Tensor) -> Tensor:
        first: Any = self.members[0]
        depth, present = self.stage_number, self.table.cut(self.table.present, starts).flatten(1)[:, None]
        x = _encode(weights, x.view(len(starts), present.shape[-1], -1), range(depth))
        masked = runs_of(self.kept, offsets, self.table.rows * x.shape[-1]).view_as(x).mul_(x)
        code, shares = _encode(weights, masked, range(depth, depth + 1)), present / present.sum(-1, keepdim=True)
        squares = nn.functional.mse_loss(_linear(weights, code, f"autoencoders.{depth}.decoder"), x, reduction="none")
        divergence = divergence_from(first.sparsity, shares @ code)
        return ((shares @ squares).mean(-1) + first.sparsity_weight * divergence).squeeze(1)


def _linear(weights: _Weights, x: Tensor, layer: str) -> Tensor:
    """Of `(members, crops × rows, inputs)`."""
    return torch.baddbmm(weights[f"{layer}.bias"][:, None], x, weights[f"{layer}.weight"].mT)


def _encode(weights: _Weights, x: Tensor, depths: range) -> Tensor:
    for depth in depths:
        x = _linear(weights, x, f"autoencoders.{depth}.encoder").sigmoid_()
    return x
