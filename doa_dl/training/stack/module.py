"""Several models of one shape, trained as one LightningModule."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.func import functional_call, vmap

from doa_dl.data.batches import Batch, MarkedBatch
from doa_dl.data.datamodule import EegDataModule, modules_of
from doa_dl.errors import UserError, first_line, require
from doa_dl.models.gradient import GradientModel
from doa_dl.models.noise import Noise
from doa_dl.models.run_stages import add_own_callbacks
from doa_dl.models.stages import Stage, StagePlan
from doa_dl.tensors import forked_generators
from doa_dl.training.stack.data import StackBatch
from doa_dl.training.stack.parts import Parts
from doa_dl.training.stack.recurrence import with_own_lstms, with_stacked_lstms

# Drawing random numbers would take a third of a step on a CPU. So each step reads them from some place in a table.
_NOISE_PLACES, _NOISE_OF_A_STEP = 2**20, 2**20
_NOISE_BETWEEN_MEMBERS = 7919  # a prime, so that no member's rows are another's
Tensors = dict[str, Tensor]


class _Loss(nn.Module):
    """A member's own `training_loss` as a `forward`, which is what `functional_call` calls."""

    def __init__(self, model: GradientModel) -> None:
        super().__init__()
        self.model = model
        self.noises = {name: part for name, part in model.named_modules() if isinstance(part, Noise)}

    def forward(self, batch: Tensors, supplies: Tensors) -> Tensor:
        arguments: dict[str, Any] = {"number": 0, **batch}
        kind: Any = MarkedBatch if "families" in batch else Batch
        for name, supply in supplies.items():
            self.noises[name].supply = supply
        try:
            return self.model.training_loss(kind(**arguments))
        finally:
            for noise in self.noises.values():
                noise.supply = None


class Stack(LightningModule):
    """Each weight and buffer has the members as its first axis, and nothing is summed over that axis but the losses.

    So a member keeps its own scaling, crops, noise, clipping and optimiser state. One member lends its code to several,
    and so each stage begins with a proof that each gets its own loss.

    Args:
        make_member: Gives a new model, with weights from torch's generator.
        threads: Over which a step spreads on a CPU.
        tabled_noise: Whether noise is read from tables on a CPU, where that is faster than drawing it.
    """

    def __init__(self, make_member: Callable[[], Any], threads: int = 1, tabled_noise: bool = True) -> None:
        super().__init__()
        self._make_member = make_member
        self._parts = Parts(threads)
        self._tabled_noise = tabled_noise
        self._proven_stage: int | None = None
        self._draws_numbers = True  # from torch's generator, which threads would then take in any order
        self.members: list[GradientModel] = []

    def setup(self, stage: str) -> None:
        self.make_members(modules_of(self.trainer))
        for member in self.members:
            member.trainer = self.trainer
        add_own_callbacks(self.trainer, self)

    def make_members(self, modules: Sequence[EegDataModule]) -> None:
        """Each starts with the weights and the scaling that a fit by itself would."""
        for data in modules:
            torch.manual_seed(data.fold.seed)
            member = self._make_member()
            member.begin_fit(data)
            self.members.append(with_stacked_lstms(member))
        self._losses = [_Loss(member) for member in self.members]
        first = self.members[0]
        self._weight_names = [name for name, _ in first.named_parameters()]
        # Looking for them at every step would take a twentieth of it.
        self._has_tied_weights = len(first.state_dict()) > len(set(first.state_dict(keep_vars=True).values()))
        self._buffer_names = [name for name, _ in first.named_buffers()]
        self.weights = nn.ParameterList(
            torch.stack([member.get_parameter(name).detach() for member in self.members]) for name in self._weight_names
        )
        for place, name in enumerate(self._buffer_names):
            self.register_buffer(f"buffer{place}", _stacked([member.get_buffer(name) for member in self.members]))
        like = torch.empty(_NOISE_PLACES + _NOISE_OF_A_STEP + _NOISE_BETWEEN_MEMBERS * len(modules))
        self._noise_tables = {name: noise.draw(like) for name, noise in self._losses[0].noises.items()}

    # What the callbacks of `run_stages`, and a DataModule, read of a model.

    def stages(self) -> list[Stage]:
        return self.members[0].stages()

    @property
    def stage(self) -> Stage:
        return self.members[0].stage

    @property
    def stage_number(self) -> int:
        return self.members[0].stage_number

    @property
    def stage_plan(self) -> StagePlan | None:
        return self.members[0].stage_plan

    @property
    def learns_faults(self) -> bool:
        return self.members[0].learns_faults

    @property
    def unfinished(self) -> str | None:
        return self.members[0].unfinished

    @property
    def fit_cautions(self) -> list[str]:
        return [caution for member in self.members for caution in member.fit_cautions]

    def planned_stages(self, trainer: Trainer) -> StagePlan:
        plan = self.members[0].planned_stages(trainer)
        for member in self.members:
            member.stage_plan = plan
        return plan

    def enter_stage(self, number: int) -> None:
        for member in self.members:
            member.enter_stage(number)

    def optimizer_is_outdated(self) -> bool:
        return self.members[0].optimizer_is_outdated()

    def finish_fit(self) -> None:
        """Hand each member its weights, and let it end its fit as it would by itself."""
        self._hand_back()
        for member in self.members:
            with_own_lstms(member)
        self._as_each_member(lambda member: member.finish_fit())

    def on_fit_start(self) -> None:
        for member in self.members:
            member.to(self.device)

    def on_fit_end(self) -> None:
        if self.stage_plan is not None:
            self._as_each_member(lambda member: member.cpu().on_fit_end())

    def teardown(self, stage: str) -> None:
        self._parts.close()

    def _as_each_member(self, act: Callable[[GradientModel], None]) -> None:
        """A model finds its DataModule on its Trainer."""
        trainer: Any = self.trainer
        stack_data = trainer.datamodule
        try:
            for member, data in zip(self.members, stack_data.members, strict=True):
                trainer.datamodule = data
                act(member)
        finally:
            trainer.datamodule = stack_data

    def configure_optimizers(self) -> Any:
        first = self.members[0]
        trained = set(first.trained_parameters())
        for name, weight in zip(self._weight_names, self.weights, strict=True):
            weight.requires_grad_(first.get_parameter(name) in trained)
        arguments = {}
        if first.momentum is None:
            arguments = {"fused": True} if first.default_optimizer is torch.optim.AdamW else {"stacked": True}
        return first.optimizer_and_schedule(self._trained(), replace(first.optimization, optimizer_arguments=arguments))

    def _trained(self) -> list[nn.Parameter]:
        return [weight for weight in self.weights if weight.requires_grad]

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        if not gradient_clip_val:
            return
        gradients = [weight.grad for weight in self._trained() if weight.grad is not None]
        norms = torch.cat([gradient.reshape(len(gradient), -1) for gradient in gradients], dim=1).norm(dim=1)
        scale = (gradient_clip_val / (norms + 1e-6)).clamp(max=1)
        for gradient in gradients:
            gradient.mul_(scale.view(-1, *[1] * (gradient.ndim - 1)))

    def on_train_batch_start(self, batch: StackBatch, batch_idx: int) -> None:
        if self._proven_stage != self.stage_number:
            with torch.no_grad(), forked_generators(self.device):
                self._prove(batch)
            self._proven_stage = self.stage_number

    def training_step(self, batch: StackBatch, batch_idx: int) -> Tensors:
        losses_of = partial(self._losses_of, batch, self._supplies(), self._buffer_tensors(), "different")
        if self.device.type == "cpu":
            losses = self._parts.losses(losses_of, self.weights, at_once=not self._draws_numbers)
        else:
            losses = losses_of(slice(0, None), *self.weights)
        return {"loss": losses.sum(), "member_losses": losses.detach()}

    def _buffer_tensors(self) -> Tensors:
        return {name: self.get_buffer(f"buffer{place}") for place, name in enumerate(self._buffer_names)}

    def _supplies(self) -> Tensors:
        """A step's random numbers for each `Noise` layer, as `(members, values)`. They are views of its table."""
        if self.device.type != "cpu" or not self._tabled_noise:
            return {}
        supplies = {}
        for name, table in self._noise_tables.items():
            first = int(torch.randint(_NOISE_PLACES, ()))
            supplies[name] = table[first:].unfold(0, _NOISE_OF_A_STEP, _NOISE_BETWEEN_MEMBERS)[: len(self.members)]
        return supplies

    def _losses_of(
        self,
        batch: StackBatch,
        supplies: Tensors,
        buffers: Tensors,
        randomness: Literal["same", "different"],
        part: slice,
        *weights: Tensor,
    ) -> Tensor:
        """Map the code of its first member over a `part` of the members, whose `weights` these are."""
        tensors = dict(zip(self._weight_names, weights, strict=True))
        tensors |= {name: buffer[part] for name, buffer in buffers.items()}
        inputs = batch.of_members(part), {name: supply[part] for name, supply in supplies.items()}
        loss = partial(functional_call, self._losses[part.start], tie_weights=self._has_tied_weights)
        return vmap(loss, randomness=randomness)({f"model.{name}": one for name, one in tensors.items()}, inputs)

    def _prove(self, batch: StackBatch) -> None:
        """What a fold keeps outside its tensors would be another member's, and could tell of test patients.

        Each side is mapped, since on CUDA dropout draws otherwise in a lone model.
        """
        supplies = self._supplies()

        def losses_of(part: slice) -> Tensor:
            buffers = {name: buffer.clone() for name, buffer in self._buffer_tensors().items()}
            torch.manual_seed(0)
            return self._losses_of(batch, supplies, buffers, "same", part, *(weight[part] for weight in self.weights))

        try:
            together = losses_of(slice(0, None))
            self._draws_numbers = not torch.equal(torch.get_rng_state(), torch.Generator().manual_seed(0).get_state())
            alone = torch.cat([losses_of(slice(place, place + 1)) for place in range(len(self.members))])
        except Exception as error:  # whatever the model's own code does under a map
            raise UserError(f"torch.func cannot map its loss ({first_line(error)})") from error
        require(
            torch.allclose(alone, together, rtol=1e-3, atol=1e-6, equal_nan=True),
            "its loss rests on something of each fold that is no parameter and no buffer",
        )

    @torch.no_grad()
    def _hand_back(self) -> None:
        stacked = dict(zip(self._weight_names, self.weights, strict=True)) | self._buffer_tensors()
        for place, member in enumerate(self.members):
            for name, tensor in [*member.named_parameters(), *member.named_buffers()]:
                if tensor.shape == stacked[name].shape[1:]:  # a padded table is as it was
                    tensor.copy_(stacked[name][place])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["stages"] = {"starts": self.planned_stages(self.trainer).starts, "number": self.stage_number}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for member in self.members:
            member.stage_plan = StagePlan(checkpoint["stages"]["starts"])
        self.enter_stage(checkpoint["stages"]["number"])


def _stacked(buffers: Sequence[Tensor]) -> Tensor:
    """A table with an entry for each training patient is padded, since the folds differ in their number."""
    if buffers[0].ndim == 1 and not buffers[0].is_floating_point():
        return nn.utils.rnn.pad_sequence(list(buffers), batch_first=True)
    require(len({buffer.shape for buffer in buffers}) == 1, "its buffers have another shape in each fold")
    return torch.stack(list(buffers))
