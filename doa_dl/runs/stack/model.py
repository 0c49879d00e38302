"""Several `Lstm` or `SdaeLstm` models of one shape, trained as one LightningModule."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from doa_dl.data.batches import Batches
from doa_dl.models.base import OUTLIER_SDS
from doa_dl.models.lstm import Lstm
from doa_dl.models.sdae_lstm import divergence_from
from doa_dl.models.stages import Stage, steps_per_epoch
from doa_dl.runs.stack.crops import CropTable, runs_of
from doa_dl.runs.stack.recurrence import stacked_lstm

_NOISE_OFFSETS = 2**20


class Stack(LightningModule):
    """Each weight has the members as its first axis, and nothing is ever summed over that axis but the losses.

    So a member keeps its own scaling, crops, noise, clipping and optimiser state. Drawing random numbers would take
    a third of a step, so each crop reads its noise from a place of its own in a fixed table.
    """

    noise: Tensor
    kept: Tensor
    scale: Tensor
    shift: Tensor
    label_scaling: Tensor

    def __init__(self, members: Sequence[Lstm], table: CropTable) -> None:
        super().__init__()
        self.members, self.table, self.stage_number = list(members), table, 0
        first, self.losses = members[0], list[tuple[str, Tensor]]()
        self.names = [name for name, _ in first.named_parameters()]
        self.weights = nn.ParameterList(
            torch.stack([member.get_parameter(name).detach() for member in members]) for name in self.names
        )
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

    @property
    def stage(self) -> Stage:
        return self.members[0].stages()[self.stage_number]

    def weight(self, name: str) -> Tensor:
        return self.weights[self.names.index(name)]

    def configure_optimizers(self) -> Any:
        first = self.members[0]
        plan = first.planned_stages(self.trainer)
        first.stage_number = self.stage_number = max(self.stage_number, plan.stage_at(0))
        trained = set(first.stage_parameters())
        for name, weight in zip(self.names, self.weights, strict=True):
            weight.requires_grad_(first.get_parameter(name) in trained)
        optimization = replace(first.optimization, optimizer_arguments={"fused": True})
        optimizer = optimization.make_optimizer(
            self._trained(), first.learning_rate, first.weight_decay, first.momentum
        )
        steps = plan.steps_of(self.stage_number, self.trainer)
        schedule = optimization.make_schedule(optimizer, steps, math.ceil(steps / steps_per_epoch(self.trainer)))
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _trained(self) -> list[nn.Parameter]:
        return [weight for weight in self.weights if weight.requires_grad]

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

    def on_train_batch_start(self, batch: Tensor, batch_idx: int) -> None:
        plan = self.members[0].stage_plan
        if plan is not None and (number := plan.stage_at(self.trainer.global_step)) != self.stage_number:
            self.stage_number = number
            self.trainer.strategy.setup_optimizers(self.trainer)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        starts, offsets = batch
        x = self.table.cut(self.table.features, starts)
        x = torch.addcmul(self.shift, x, self.scale, out=x).clamp_(-OUTLIER_SDS, OUTLIER_SDS)
        stage = self.stage
        losses = (self._index_losses if stage.supervised else self._autoencoder_losses)(x, starts, offsets)
        self.losses.append((stage.name, losses.detach()))
        return losses.sum()

    def _linear(self, x: Tensor, layer: str) -> Tensor:
        """Of `(members, crops × rows, inputs)`."""
        return torch.baddbmm(self.weight(f"{layer}.bias")[:, None], x, self.weight(f"{layer}.weight").mT)

    def _encode(self, x: Tensor, depths: range) -> Tensor:
        for depth in depths:
            x = self._linear(x, f"autoencoders.{depth}.encoder").sigmoid_()
        return x

    def _index_losses(self, x: Tensor, starts: Tensor, offsets: Tensor) -> Tensor:
        (members, crops), rows = starts.shape, self.table.rows
        x = x.add_(runs_of(self.noise, offsets, x.shape[-1])).view(members, crops * rows, -1)
        hidden = stacked_lstm(
            self._encode(x, range(self.depth)).view(members, crops, rows, -1),
            self.weight("lstm.weight_ih_l0"),
            self.weight("lstm.weight_hh_l0"),
            self.weight("lstm.bias_ih_l0") + self.weight("lstm.bias_hh_l0"),
        )
        target, labelled = (
            self.table.cut(values, starts).flatten(1) for values in (self.table.target, self.table.labelled)
        )
        mean, sd = self.label_scaling
        errors = self._linear(hidden.flatten(1, 2), "head").squeeze(-1) - (target - mean) / sd
        return (self.members[0].penalty(errors) * labelled).sum(1) / labelled.sum(1).clamp(min=1)

    def _autoencoder_losses(self, x: Tensor, starts: Tensor, offsets: Tensor) -> Tensor:
        first: Any = self.members[0]
        depth, present = self.stage_number, self.table.cut(self.table.present, starts).flatten(1)[:, None]
        x = self._encode(x.view(len(starts), present.shape[-1], -1), range(depth))
        masked = runs_of(self.kept, offsets, self.table.rows * x.shape[-1]).view_as(x).mul_(x)
        code, shares = self._encode(masked, range(depth, depth + 1)), present / present.sum(-1, keepdim=True)
        squares = nn.functional.mse_loss(self._linear(code, f"autoencoders.{depth}.decoder"), x, reduction="none")
        divergence = divergence_from(first.sparsity, shares @ code)
        return ((shares @ squares).mean(-1) + first.sparsity_weight * divergence).squeeze(1)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        if gradient_clip_val:
            gradients = [weight.grad.flatten(1) for weight in self._trained() if weight.grad is not None]
            norms = torch.cat(gradients, dim=1).norm(dim=1, keepdim=True)
            scale = (gradient_clip_val / (norms + 1e-6)).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(scale)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["stage_number"] = self.stage_number

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage_number = checkpoint["stage_number"]

    def on_fit_end(self) -> None:
        """Hand each member its weights."""
        for place, member in enumerate(self.members):
            member.load_state_dict({name: self.weight(name)[place] for name in self.names}, strict=False)
            member.stage_number, member.past_pretraining = len(member.stages()) - 1, True
