"""Several models of one shape, trained as one LightningModule."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from doa_dl.models.gradient import GradientModel
from doa_dl.models.stages import Stage, steps_per_epoch


class Stack(LightningModule):
    """Each weight has the members as its first axis, and nothing is ever summed over that axis but the losses.

    So a member keeps its own scaling, crops, noise, clipping and optimiser state.
    """

    def __init__(self, members: Sequence[GradientModel]) -> None:
        super().__init__()
        self.members, self.stage_number, self.losses = list(members), 0, list[tuple[str, Tensor]]()
        self.names = [name for name, _ in members[0].named_parameters()]
        self.weights = nn.ParameterList(
            torch.stack([member.get_parameter(name).detach() for member in members]) for name in self.names
        )

    def member_losses(self, batch: Any) -> Tensor:
        raise NotImplementedError

    @property
    def stage(self) -> Stage:
        return self.members[0].stages()[self.stage_number]

    def weight(self, name: str) -> Tensor:
        return self.weights[self.names.index(name)]

    def configure_optimizers(self) -> Any:
        first = self.members[0]
        plan = first.planned_stages(self.trainer)
        self.stage_number = max(self.stage_number, plan.stage_at(0))
        for member in self.members:
            member.stage_plan, member.stage_number = plan, self.stage_number
        trained = set(first.trained_parameters())
        for name, weight in zip(self.names, self.weights, strict=True):
            weight.requires_grad_(first.get_parameter(name) in trained)
        kind = first.default_optimizer
        own = {"fused": True} if kind is torch.optim.AdamW else {"stacked": True} if first.momentum is None else {}
        optimization = replace(first.optimization, optimizer_arguments=own)
        optimizer = optimization.make_optimizer(
            self._trained(), first.learning_rate, first.weight_decay, first.momentum, kind
        )
        steps = plan.steps_of(self.stage_number, self.trainer)
        schedule = optimization.make_schedule(optimizer, steps, math.ceil(steps / steps_per_epoch(self.trainer)))
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _trained(self) -> list[nn.Parameter]:
        return [weight for weight in self.weights if weight.requires_grad]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        plan = self.members[0].stage_plan
        if plan is not None and (number := plan.stage_at(self.trainer.global_step)) != self.stage_number:
            self.stage_number = number
            self.trainer.strategy.setup_optimizers(self.trainer)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        losses = self.member_losses(batch)
        self.losses.append((self.stage.name, losses.detach()))
        return losses.sum()

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        if gradient_clip_val:
            gradients = [weight.grad for weight in self._trained() if weight.grad is not None]
            norms = torch.cat([own.reshape(len(own), -1) for own in gradients], dim=1).norm(dim=1)
            scale = (gradient_clip_val / (norms + 1e-6)).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(scale.view(-1, *[1] * (gradient.ndim - 1)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["stage_number"] = self.stage_number

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage_number = checkpoint["stage_number"]

    def on_fit_end(self) -> None:
        """Hand each member its weights."""
        for place, member in enumerate(self.members):
            member.load_state_dict({name: self.weight(name)[place] for name in self.names}, strict=False)
            member.stage_number, member.past_pretraining = len(member.stages()) - 1, True
