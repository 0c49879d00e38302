"""Models that are trained by gradient descent, in one stage or several."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from doa_dl.callbacks.finding import callbacks_of
from doa_dl.cohorts.card import TrainingCard
from doa_dl.data.batches import Batch
from doa_dl.data.datamodule import EegDataModule, data_of
from doa_dl.errors import require, warn
from doa_dl.models.base import IndexModel
from doa_dl.models.consistency import cautions_of
from doa_dl.models.losses import Loss, StateWeights
from doa_dl.models.optimization import Optimization
from doa_dl.models.run_stages import add_own_callbacks
from doa_dl.models.stages import Stage, StagePlan, total_steps
from doa_dl.models.state_classes import StateClasses
from doa_dl.settings.method import Method
from doa_dl.settings.usage import NotedSetting

_GRADIENT_NORM = 1.0


class GradientModel(IndexModel):
    """Base of a network on features.

    A subclass passes `**shared` on, builds its layers for `self.input_size` columns, and implements `estimate`, with
    `initial_state` if it remembers the past. For pretraining it also implements `stages`, `stage_parameters` and
    `stage_loss`.

    One that reads earlier rows and keeps no state, as attention does, is scored and exported on a sliding span of the
    length of its training crops.

    One `trainer.fit` shares the Trainer's epochs among the stages. In each, the learning rate warms up and then falls
    to zero. `EarlyStopping` and `ModelCheckpoint` compare the scores of the last alone. Gradients are clipped to a
    norm of 1, unless the Trainer has a `gradient_clip_val`; 0 turns that off. It logs `train_loss` and `val_loss`.

    Args:
        learning_rate: At its peak.
        weight_decay: Of the optimiser.
        loss: `l1`, `mse` or `huber`, on the standardised label. A probability is learnt with `mse`, the Brier score,
            in place of the other two. Or a `_target_` with its arguments: a class or function that takes the index and
            the target.
        momentum: Plain SGD with this momentum, in place of the model's own optimiser, which is AdamW.
        span_s: Score it on a sliding span of this length, from a fresh state each time. A class may also set this.
        state_weights: How much the states of BIS count in the loss, as in `{"light": 2, "awake": 4}`.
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

    trains_on_crops = True
    # A subclass that makes its own optimiser may never read these.
    learning_rate = NotedSetting[float]("model")
    weight_decay = NotedSetting[float]("model")
    momentum = NotedSetting[float | None]("model")
    learns_faults = False  # if so, its batches are `MarkedBatch`es, and some of their crops hold no EEG
    default_optimizer: type[torch.optim.Optimizer] = torch.optim.AdamW

    def __init__(
        self,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.01,
        loss: str | Mapping[str, Any] = "l1",
        momentum: float | None = None,
        span_s: float | None = None,
        state_weights: Mapping[str, float] | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        require(
            learning_rate > 0 and weight_decay >= 0,
            "model.learning_rate must be above 0, and weight_decay from 0",
        )
        if span_s is not None:
            require(isinstance(span_s, int | float) and span_s > 0, f"model.span_s must be above 0, got {span_s!r}")
            self.span_s = span_s
        self.learning_rate, self.weight_decay, self.momentum = learning_rate, weight_decay, momentum
        self.penalty, self.optimization = Loss(loss), Optimization()
        self.weigh_states = StateWeights(state_weights, self.is_bis)
        self.stage_plan: StagePlan | None = None
        self.stage_number = 0
        self._optimizer_made_for: tuple[float, int, int] | None = None  # a rate, and a stage's steps and epochs
        self._card_before_fit: TrainingCard | None = None
        self._first_learning_rate = learning_rate
        self._is_distributed = False
        # Which stages a further fit leaves out: all but the last, or those that a run with label=none has done.
        self.past_pretraining = False
        self.past_unsupervised = False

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
        if data.label.is_binary and getattr(self.penalty, "setting", None) in ("l1", "huber"):
            warn(f"model.loss={self.penalty.setting} cannot learn a probability, so the squared error is used")
            self.penalty = Loss("mse")
        if self._card_before_fit is not None and self.stage_plan is None:  # the last fit was a tuner's search
            self.card = self._card_before_fit
        self._card_before_fit = self.card
        super().begin_fit(data)
        self.stage_plan = None  # a checkpoint that is resumed brings its own
        self.stage_number = range(len(self.stages()))[self._stages_to_run()][-1]
        self.back_to_training_mode()  # Lightning leaves a model in the mode that it was loaded in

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
        return self.index_loss(self(batch.features)[0][..., 0], batch)

    def index_loss(self, index: Tensor, batch: Batch) -> Tensor:
        """Give the mean of `model.loss` over the labelled rows of a `batch`, with any `state_weights`.

        Args:
            index: `(batch, rows)`, in the label's unit.
            batch: That it was read from.
        """
        weights = self.weigh_states(batch.labelled, batch.target)
        if not self.has_own_loss:
            return masked_mean(self.penalty((index - batch.target) / self.label_sd), weights)
        if not batch.labelled.any():
            return 0 * index.sum()
        pair = ((values[batch.labelled] - self.label_mean) / self.label_sd for values in (index, batch.target))
        losses = self.penalty.between(*pair)
        require(
            losses.ndim or not self.weigh_states, "model.state_weights need a model.loss that gives one for each value"
        )
        return masked_mean(losses, weights[batch.labelled])

    @property
    def has_own_loss(self) -> bool:
        """Whether `model.loss` has a `_target_`."""
        return isinstance(self.penalty, Loss) and self.penalty.is_own

    def distrust_stored_code(self, given: Collection[str]) -> None:
        if self.has_own_loss:
            self.penalty.from_file = "loss" not in given

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            self._is_distributed = self.trainer.world_size > 1
            add_own_callbacks(self.trainer, self)

    def configure_optimizers(self) -> Any:
        return self.optimizer_and_schedule(self.trained_parameters(), self.optimization)

    def optimizer_and_schedule(self, weights: list[nn.Parameter], optimization: Optimization) -> dict[str, Any]:
        """What `configure_optimizers` gives for `self.stage`, with these `weights`."""
        require(weights, f"all the weights of its stage {self.stage.name} are frozen, so there is nothing to train")
        steps, epochs = self._stage_length()
        self._optimizer_made_for = self.learning_rate, steps, epochs
        optimizer = optimization.make_optimizer(
            weights, self.learning_rate, self.weight_decay, self.momentum, self.default_optimizer
        )
        return {"optimizer": optimizer, "lr_scheduler": optimization.make_schedule(optimizer, steps, epochs)}

    def _stage_length(self) -> tuple[int, int]:
        """The steps and epochs of `self.stage`. Until the stages are planned, those of the whole fit."""
        if self.stage_plan is None:
            return StagePlan([0]).length_of(0, self.trainer)
        return self.stage_plan.length_of(self.stage_number, self.trainer)

    def optimizer_is_outdated(self) -> bool:
        """Whether its learning rate, or the length of its stage, has changed since it made its optimiser."""
        if self._optimizer_made_for is None:  # a subclass makes its own
            return False
        return self._optimizer_made_for != (self.learning_rate, *self._stage_length())

    def trained_parameters(self) -> list[nn.Parameter]:
        """Those that the optimiser of `self.stage` gets."""
        trained = dict.fromkeys([*self.stage_parameters(), *(self.added_parameters() if self.stage.supervised else ())])
        return [parameter for parameter in trained if parameter.requires_grad]

    def planned_stages(self, trainer: Trainer) -> StagePlan:
        """Where each stage starts in this Trainer's fit. It is decided once."""
        if self.stage_plan is None:
            ahead = self._stages_to_run()
            if self.past_pretraining:
                starts = [trainer.global_step]
            else:
                starts = StagePlan.share_out(self.stages()[ahead], trainer).starts
            self.stage_plan = StagePlan([starts[0]] * ahead.start + starts)
        return self.stage_plan

    def enter_stage(self, number: int) -> None:
        """Make this the stage that is being trained."""
        self.stage_number = number
        self.past_pretraining = number == len(self.stages()) - 1

    @property
    def unfinished(self) -> str | None:
        """Why the fit that has just ended gave no finished model, if it did not."""
        if self.stage_plan is None:
            return (
                "The fit made no step, so this is no trained model. "
                "Look at max_epochs, max_steps and limit_train_batches, and make a new Trainer for each model."
            )
        last = len(self.stage_plan.starts) - 1
        if self.stage_number == last:
            return None
        return (
            f"The fit ended in the stage {self.stage.name}, before {self.stages()[last].name}, so this is no finished "
            "model. Raise max_time, or lower max_epochs, or remove what stopped it."
        )

    def finish_fit(self) -> None:
        """Note how it was trained, and add to `fit_cautions` all that limits it."""
        data, settings = data_of(self.trainer), self.stored_method.model
        # Lightning's finders may have changed these two.
        self.card["recipe"] = data.recipe.drawing()
        rate = vars(self).get("learning_rate", self._first_learning_rate)  # so that no use is noted
        if rate != self._first_learning_rate:
            self._stored_method = replace(self.stored_method, model={**settings, "learning_rate": rate})
        if self.unfinished:
            return
        if getattr(self.trainer, "fast_dev_run", False):
            self.fit_cautions.append("fast_dev_run: it ended the fit after a few steps.")
        for timer in callbacks_of(self.trainer, Timer):
            if (timer.time_remaining() or 0) < 0 and self.trainer.global_step < total_steps(self.trainer):
                self.fit_cautions.append("max_time: it ended the fit before the learning rate had fallen to zero.")
        if self.stage.supervised:
            self.fit_cautions += cautions_of(self, data)
        if self.fit_cautions:
            self.card["cautions"] = list(self.fit_cautions)

    def training_loss(self, batch: Batch) -> Tensor:
        """`stage_loss` on a `batch`, with that of any states."""
        loss = self.stage_loss(batch)
        if self.state_classes and self.stage.supervised:
            index, target, weights = self.classed_points(batch)
            loss = loss + masked_mean(self.state_classes.cross_entropy(index, target), weights)
        return loss

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.training_loss(batch)
        if self._is_distributed:  # DDP expects a gradient for every weight, in every stage
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return loss

    @torch.compiler.disable
    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        index = super().validation_step(batch, batch_idx)
        self.log("val_loss", self.index_loss(index, batch), batch_size=int(batch.labelled.sum()), sync_dist=True)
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
            "past_pretraining": self.past_pretraining,
            "past_unsupervised": self.past_unsupervised,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        last = len(self.stages()) - 1
        self.past_unsupervised = Method.of(checkpoint["settings"]).pretrains_alone
        ended_in = self._stages_to_run().stop - 1 if self.past_unsupervised else last
        stages = checkpoint.get("stages", {"starts": None, "number": ended_in})
        self.stage_plan = StagePlan(stages["starts"]) if stages["starts"] else None
        self.stage_number = stages["number"]
        self.past_pretraining = stages.get("past_pretraining", self.stage_number == last)
        self.past_unsupervised |= stages.get("past_unsupervised", False)


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum() / mask.sum().clamp(min=1)


def without_padding(batch: Batch) -> Tensor:
    """The features. Padding would skew a batch's statistics, so a crop's own first row stands in for it."""
    return torch.where(batch.present[..., None], batch.features, batch.features[:, :1])
