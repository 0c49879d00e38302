"""Models that are trained by gradient descent, in one stage or several."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn

from doa_dl.data.batches import Batch
from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require, warn
from doa_dl.models.base import IndexModel
from doa_dl.models.optimization import Optimization
from doa_dl.models.stages import Stage, StagePlan, steps_per_epoch
from doa_dl.models.state_classes import StateClasses
from doa_dl.settings.method import Method

_LOSSES = {"l1": torch.abs, "mse": torch.square}
_GRADIENT_NORM = 1.0


class GradientModel(IndexModel):
    """Base of a network on features.

    A subclass passes `**shared` on, builds its layers for `self.input_size` columns, and implements `estimate`, with
    `initial_state` if it remembers the past. For pretraining it also implements `stages`, `stage_parameters` and
    `stage_loss`.

    One `trainer.fit` shares the Trainer's epochs among the stages. In each, the learning rate warms up and then falls
    to zero. `EarlyStopping` and `ModelCheckpoint` compare the scores of the last alone. Gradients are clipped to a
    norm of 1, unless the Trainer has a `gradient_clip_val`; 0 turns that off. It logs `train_loss` and `val_loss`.

    Args:
        learning_rate: At its peak.
        weight_decay: Of the optimiser.
        loss: `l1` or `mse`, on the standardised label. A probability is always learnt with `mse`, the Brier score.
        momentum: Plain SGD with this momentum, in place of the model's own optimiser, which is AdamW.
        **shared: The arguments of `IndexModel`.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from doa_dl.models import GradientModel
        >>> class Straight(GradientModel):
        ...     name = "straight"
        ...     def __init__(self, **shared):
        ...         super().__init__(**shared)
        ...         self.layer = nn.Linear(self.input_size, 1)
        ...     def estimate(self, scaled, state):
        ...         return self.layer(scaled), state
        >>> index, state = Straight(columns=["a", "b"], is_bis=True)(torch.zeros(4, 30, 2))
        >>> index.shape
        torch.Size([4, 30, 1])
    """

    learns_faults = False  # if so, its batches are `MarkedBatch`es, and some of their crops hold no EEG
    default_optimizer: type[torch.optim.Optimizer] = torch.optim.AdamW

    def __init__(
        self,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.01,
        loss: str = "l1",
        momentum: float | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        require(
            learning_rate > 0 and weight_decay >= 0,
            "model.learning_rate must be above 0, and weight_decay from 0",
        )
        require(loss in _LOSSES, f"model.loss must be one of {', '.join(_LOSSES)}, got {loss!r}")
        self.learning_rate, self.weight_decay, self.momentum = learning_rate, weight_decay, momentum
        self.penalty, self.optimization = _LOSSES[loss], Optimization()
        self.stage_plan: StagePlan | None = None
        self.stage_number = 0
        self._losses: list[Tensor] = []
        self.past_pretraining = False  # whether these weights have been through every stage but the last
        self.past_unsupervised = False  # or, in a run of pretraining alone, through those that need no label

    @property
    def stage(self) -> Stage:
        """The stage that is being trained, or was last."""
        return self.stages()[self.stage_number]

    @property
    def pretrains(self) -> bool:
        return any(not stage.supervised for stage in self.stages()[self._stages_to_run()])

    def _stages_to_run(self) -> slice:
        stages = self.stages()
        unsupervised = next((place for place, stage in enumerate(stages) if stage.supervised), len(stages))
        if self.past_pretraining:
            return slice(len(stages) - 1, None)
        if self._stored_method and self._stored_method.pretrains_alone:
            return slice(0, unsupervised)
        return slice(unsupervised if self.past_unsupervised else 0, None)

    def learn_states(self) -> None:
        require(self.is_bis, "states are those of BIS: set label=bis, or states=null")
        self.state_classes = StateClasses()

    def begin_fit(self, data: EegDataModule) -> None:
        if data.label.is_binary and self.penalty is not _LOSSES["mse"]:
            warn("model.loss=l1 cannot learn a probability, so the squared error is used for this label")
            self.penalty = _LOSSES["mse"]
        super().begin_fit(data)

    def stage_parameters(self) -> Iterable[nn.Parameter]:
        """The weights that `self.stage` trains. By default, all."""
        return self.parameters()

    def added_parameters(self) -> list[nn.Parameter]:
        """The weights that a base class has added to the network. Every supervised stage trains them."""
        return list(self.state_classes.parameters()) if self.state_classes else []

    def classed_points(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """What the states are learnt on: the index and the target in the label's unit, and their weights."""
        return self(without_padding(batch))[0][..., :1], batch.target[..., None], batch.labelled[..., None]

    def stage_loss(self, batch: Batch) -> Tensor:
        """The loss of `self.stage` on a `batch` of crops. By default, that of the index on the labelled rows."""
        return self._index_loss(self(batch.features)[0][..., 0], batch)

    def _index_loss(self, index: Tensor, batch: Batch) -> Tensor:
        return masked_mean(self.penalty((index - batch.target) / self.label_sd), batch.labelled)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            self.stage_plan = None  # a checkpoint that is resumed brings its own
            if self.past_pretraining or self.past_unsupervised:
                self.train()  # Lightning leaves a model in the mode that it was loaded in

    def configure_optimizers(self) -> Any:
        plan = self.planned_stages(self.trainer)
        optimizer = self.optimization.make_optimizer(
            self.trained_parameters(), self.learning_rate, self.weight_decay, self.momentum, self.default_optimizer
        )
        steps = plan.steps_of(self.stage_number, self.trainer)
        schedule = self.optimization.make_schedule(optimizer, steps, math.ceil(steps / steps_per_epoch(self.trainer)))
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def trained_parameters(self) -> list[nn.Parameter]:
        """Those that the optimiser of `self.stage` gets."""
        trained = dict.fromkeys([*self.stage_parameters(), *(self.added_parameters() if self.stage.supervised else ())])
        return [parameter for parameter in trained if parameter.requires_grad]

    def planned_stages(self, trainer: Trainer) -> StagePlan:
        """Where each stage starts in this Trainer's fit. It is decided once."""
        if self.stage_plan is None:
            trainer.fit_loop.setup_data()  # with max_steps alone, Lightning has not yet counted the batches
            stages, step = self.stages(), trainer.global_step
            require(
                math.isfinite(trainer.estimated_stepping_batches),
                "the schedule needs to know when the fit ends: set max_epochs or max_steps",
            )
            ahead = self._stages_to_run()
            starts = [step] if self.past_pretraining else StagePlan.share_out(stages[ahead], trainer).starts
            self.stage_plan = StagePlan([starts[0]] * ahead.start + starts)
            self.stage_number = self.stage_plan.stage_at(step)
        return self.stage_plan

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        number = self.planned_stages(self.trainer).stage_at(self.trainer.global_step)
        if number != self.stage_number:
            self.stage_number = number
            self.trainer.strategy.setup_optimizers(self.trainer)
        if not self.past_pretraining:
            self.past_pretraining = number == len(self.stages()) - 1
            if len(self.stages()) > 1:
                _forget_scores(self.trainer, checkpoints_too=self.past_pretraining)

    def training_loss(self, batch: Batch) -> Tensor:
        """`stage_loss` on a `batch`, with that of any states."""
        loss = self.stage_loss(batch)
        if self.state_classes and self.stage.supervised:
            index, target, weights = self.classed_points(batch)
            loss = loss + masked_mean(self.state_classes.cross_entropy(index, target), weights)
        return loss

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.training_loss(batch)
        if self.trainer.world_size > 1:  # DDP expects a gradient for every weight, in every stage
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        self._losses = [*self._losses, loss.detach()] if batch_idx else [loss.detach()]
        # Once an epoch, since logging takes a tenth of a small model's step.
        if batch_idx + 1 == self.trainer.num_training_batches or self.trainer.global_step + 1 == self.trainer.max_steps:
            mean = torch.stack(self._losses).mean()
            self.log("train_loss", mean, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        index = super().validation_step(batch, batch_idx)
        self.log("val_loss", self._index_loss(index, batch), batch_size=int(batch.labelled.sum()), sync_dist=True)
        return index

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        limit = _GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["stages"] = {
            "starts": self.stage_plan.starts if self.stage_plan else None,
            "number": self.stage_number,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        last = len(self.stages()) - 1
        self.past_unsupervised = Method.of(checkpoint["settings"]).pretrains_alone
        ended_in = self._stages_to_run().stop - 1 if self.past_unsupervised else last
        stages = checkpoint.get("stages", {"starts": None, "number": ended_in})
        self.stage_plan = StagePlan(stages["starts"]) if stages["starts"] else None
        self.stage_number, self.past_pretraining = stages["number"], stages["number"] == last


def _forget_scores(trainer: Trainer, checkpoints_too: bool) -> None:
    """Until the last stage the index is not meant to be good. Its scores must neither end the fit nor count as best."""
    for callback in getattr(trainer, "callbacks", []):
        if isinstance(callback, EarlyStopping | ModelCheckpoint) and callback.monitor is not None:
            worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
            if isinstance(callback, EarlyStopping):
                callback.wait_count, callback.best_score = 0, worst
            elif checkpoints_too:
                callback.best_k_models, callback.kth_value = dict.fromkeys(callback.best_k_models, worst), worst


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum() / mask.sum().clamp(min=1)


def without_padding(batch: Batch) -> Tensor:
    """The features. Padding would skew a batch's statistics, so a crop's own first row stands in for it."""
    return torch.where(batch.present[..., None], batch.features, batch.features[:, :1])
