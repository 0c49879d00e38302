"""A stack of any gradient model: `torch.func` maps one member's loss over the weights and batches of all."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from doa_dl.data.batches import Batch, Batches, MarkedBatch
from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import UserError, first_line, require
from doa_dl.models.gradient import GradientModel
from doa_dl.training.stack.base import Stack


class _Loss(nn.Module):
    def __init__(self, model: GradientModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, parts: dict[str, Tensor]) -> Tensor:
        arguments: dict[str, Any] = {"number": 0, **parts}
        return self.model.training_loss((MarkedBatch if "families" in parts else Batch)(**arguments))  # type: ignore[arg-type]


def _stacked(buffers: Sequence[Tensor]) -> Tensor:
    """A table with an entry for each training patient is padded, since the folds differ in their number."""
    if buffers[0].ndim == 1 and not buffers[0].is_floating_point():
        return nn.utils.rnn.pad_sequence(list(buffers), batch_first=True)
    require(len({own.shape for own in buffers}) == 1, "its buffers have another shape in each fold")
    return torch.stack(list(buffers))


class MappedStack(Stack):
    """The first member lends its code to all. So each stage begins with a proof that each gets its own loss."""

    def __init__(self, members: Sequence[GradientModel], modules: Sequence[EegDataModule]) -> None:
        super().__init__(members)
        self.data, self._proven = modules, -1
        self.buffer_names = [name for name, _ in members[0].named_buffers()]
        for place, name in enumerate(self.buffer_names):
            self.register_buffer(f"buffer{place}", _stacked([member.get_buffer(name) for member in members]))

    def _tensors(self) -> dict[str, Tensor]:
        buffers = {name: self.get_buffer(f"buffer{place}") for place, name in enumerate(self.buffer_names)}
        return dict(zip(self.names, self.weights, strict=True)) | buffers

    def _mapped(
        self, tensors: dict[str, Tensor], batch: dict[str, Tensor], noise: Literal["same", "different"]
    ) -> Tensor:
        loss = partial(functional_call, _Loss(self.members[0]))
        return vmap(loss, randomness=noise)({f"model.{name}": own for name, own in tensors.items()}, (batch,))

    def on_fit_start(self) -> None:
        for member, data in zip(self.members, self.data, strict=True):
            member.trainer = data.trainer = self.trainer
            member.to(self.device).train()

    @property
    def stage_plan(self) -> Any:
        """With `stages`, what a DataModule reads of the model that it feeds."""
        return self.members[0].stage_plan

    def stages(self) -> Any:
        return self.members[0].stages()

    def train_dataloader(self) -> Batches:
        steps = self.data[0].loading.steps_per_epoch
        drawers = [data.batch_drawer(self.members[0].learns_faults) for data in self.data]

        def epoch() -> Iterator[dict[str, Tensor]]:
            streams = [
                draw(data.seed_epoch(), steps, self.device) for draw, data in zip(drawers, self.data, strict=True)
            ]
            for batches in zip(*streams, strict=True):
                names = [name for name in batches[0]._fields if name != "number"]
                yield {name: torch.stack([getattr(own, name) for own in batches]) for name in names}

        return Batches(steps, epoch)

    def member_losses(self, batch: dict[str, Tensor]) -> Tensor:
        return self._mapped(self._tensors(), batch, "different")

    def on_train_batch_start(self, batch: dict[str, Tensor], batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        if self._proven != self.stage_number:
            self._hand_back()
            with torch.no_grad(), torch.random.fork_rng(devices=[self.device] * (self.device.type == "cuda")):
                self._prove(batch)
            self._proven = self.stage_number

    def _prove(self, batch: dict[str, Tensor]) -> None:
        """What a fold keeps outside its tensors would be the first member's, and could tell of test patients."""
        torch.manual_seed(0)
        try:
            together = self._mapped(copy.deepcopy({k: v.detach() for k, v in self._tensors().items()}), batch, "same")
        except Exception as error:  # whatever the model's own code does under a map
            raise UserError(f"torch.func cannot map its loss ({first_line(error)})") from error
        for place, member in enumerate(self.members):
            torch.manual_seed(0)
            alone = _Loss(member)({name: part[place] for name, part in batch.items()})
            require(
                torch.isclose(alone, together[place], rtol=1e-3, atol=1e-6, equal_nan=True),
                "its loss rests on something of each fold that is no parameter and no buffer",
            )

    def _hand_back(self) -> None:
        tensors = self._tensors()
        for place, member in enumerate(self.members):
            own = member.state_dict()
            shaped = {name: one[place] for name, one in tensors.items() if name in own}
            member.load_state_dict({k: v for k, v in shaped.items() if v.shape == own[k].shape}, strict=False)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        self._hand_back()
        for member, data in zip(self.members, self.data, strict=True):
            self.trainer.datamodule = data  # type: ignore[attr-defined]
            member.to(self.device).on_fit_end()
            member.cpu()
