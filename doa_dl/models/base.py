"""What every model provides."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from doa_dl.data.datamodule import Batch, EegDataModule
from doa_dl.errors import require
from doa_dl.metrics.agreement import correlations_by_patient

State = tuple[Tensor, ...]
_OUTLIER_SDS = 6.0
_MAX_RANKED = 64
_SCALING_VALUES = 10_000_000
_LOSSES = {"l1": torch.abs, "mse": torch.square}


class Stage(NamedTuple):
    """One call of `Trainer.fit`, lasting a share of `trainer.max_epochs`."""

    name: str
    epoch_share: float
    supervised: bool = True


class IndexModel(LightningModule):
    """A causal map from a series of features to an index. It carries its own scaling.

    A subclass implements `estimate`, and `initial_state` if it remembers the past.
    """

    name: ClassVar[str]
    exportable: ClassVar[bool] = True
    outputs: tuple[str, ...] = ("index",)
    can_decline = False  # if so, `forward` gives one more column, which is 1 where the input is unfamiliar
    feature_mean: Tensor
    feature_sd: Tensor
    label_mean: Tensor
    label_sd: Tensor
    chosen: Tensor

    def __init__(
        self, columns: Sequence[str], is_bis: bool, inputs: Sequence[str] | None = None, select_best: int | None = None
    ) -> None:
        """The model reads the columns named in `inputs` (default: all), or the `select_best` of them by R²."""
        super().__init__()
        self.columns, self.is_bis, self.select_best = list(columns), is_bis, select_best
        unknown = [name for name in inputs or () if name not in self.columns]
        require(
            not unknown, f"model.inputs has {', '.join(map(str, unknown))}; the features are {', '.join(columns[:60])}"
        )
        self.candidates = [self.columns.index(name) for name in inputs] if inputs else list(range(len(columns)))
        self.input_size = len(self.candidates) if select_best is None else select_best
        require(
            1 <= self.input_size <= len(self.candidates), f"model.select_best must be from 1 to {len(self.candidates)}"
        )
        self.findings: dict[str, Any] = {}  # what the fit found that is worth reporting, as plain data
        self.register_buffer("chosen", torch.tensor(self.candidates[: self.input_size]))
        self.register_buffer("feature_mean", torch.zeros(len(columns)))
        self.register_buffer("feature_sd", torch.ones(len(columns)))
        self.register_buffer("label_mean", torch.zeros(()))
        self.register_buffer("label_sd", torch.ones(()))
        self.stage = Stage("fit", 1.0)
        self.prepared = False
        self.inherited: tuple[str, ...] = ()  # the scalings that came with fine-tuned weights, and must stay

    def estimate(self, scaled: Tensor, state: State) -> tuple[Tensor, State]:
        """Standardised features `(batch, rows, input_size)` to the standardised `(batch, rows, outputs)`."""
        raise NotImplementedError

    def initial_state(self, batch_size: int) -> State:
        return ()

    def stages(self) -> list[Stage]:
        return [Stage("fit", 1.0)]

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Features `(batch, rows, columns)` to `(batch, rows, outputs)` in the label's unit, and the next state."""
        state = self.initial_state(len(features)) if state is None else state
        standardised, state = self.estimate(self.scale(features), state)
        return standardised * self.label_sd + self.label_mean, state

    def scale(self, features: Tensor) -> Tensor:
        """The chosen columns, standardised."""
        scaled = ((features - self.feature_mean) / self.feature_sd).clamp(-_OUTLIER_SDS, _OUTLIER_SDS)
        reads_all = self.select_best is None and self.candidates == list(range(len(self.columns)))
        return scaled if reads_all else scaled.index_select(-1, self.chosen)

    def training_data(self) -> EegDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self.prepared:
            self.prepare(self.training_data())
            self.prepared = True

    def prepare(self, data: EegDataModule) -> None:
        """Fit all that needs no gradient, on the fold's training patients."""
        features, target, patients = data.training_rows(_SCALING_VALUES // len(self.columns))
        scalings = {
            "features": (features, self.feature_mean, self.feature_sd),
            "label": (target, self.label_mean, self.label_sd),
        }
        for values, mean, sd in (scaling for name, scaling in scalings.items() if name not in self.inherited):
            spread = values.std(axis=0, dtype=np.float64)
            mean.copy_(torch.as_tensor(values.mean(axis=0, dtype=np.float64)))
            sd.copy_(torch.as_tensor(np.where(spread > 1e-6, spread, 1.0)))
        if self.select_best is None and len(self.columns) > _MAX_RANKED:
            return
        r = correlations_by_patient(features, target, patients)
        r_squared = np.square(r).mean(axis=0)
        ranking = np.argsort(-r_squared, kind="stable").tolist()
        if self.select_best and not self.inherited:
            self.chosen.copy_(torch.tensor([place for place in ranking if place in self.candidates][: self.input_size]))
        self.findings["ranking"] = [
            {"feature": self.columns[place], "r_squared": float(r_squared[place]), "r": float(r[:, place].mean())}
            for place in ranking
        ]
        self.findings["inputs"] = [self.columns[place] for place in self.chosen.tolist()]

    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self(batch.features)[0][..., 0]


class GradientModel(IndexModel):
    """A model trained on a schedule that warms up and then falls to zero within each stage."""

    def __init__(
        self,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.01,
        loss: str = "l1",
        momentum: float | None = None,  # plain SGD with this momentum, in place of AdamW
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        self.momentum = momentum
        require(
            learning_rate > 0 and weight_decay >= 0,
            "model.learning_rate must be above 0, and weight_decay from 0",
        )
        require(loss in _LOSSES, f"model.loss must be one of {', '.join(_LOSSES)}, got {loss!r}")
        self.learning_rate, self.weight_decay, self.penalty = learning_rate, weight_decay, _LOSSES[loss]

    def stage_parameters(self) -> Iterable[nn.Parameter]:
        return self.parameters()

    def stage_loss(self, batch: Batch) -> Tensor:
        index = self(batch.features)[0][..., 0]
        return masked_mean(self.penalty((index - batch.target) / self.label_sd), batch.labelled)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # Frozen before DDP wraps the model, which expects a gradient for all that is not.
        self.requires_grad_(False)
        for parameter in self.stage_parameters():
            parameter.requires_grad_(True)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.stage_loss(batch)

    def configure_optimizers(self) -> Any:
        settings: dict[str, Any] = {"lr": self.learning_rate, "weight_decay": self.weight_decay, "foreach": True}
        optimizer: torch.optim.Optimizer
        if self.momentum is None:
            optimizer = torch.optim.AdamW(self.stage_parameters(), **settings)
        else:
            optimizer = torch.optim.SGD(self.stage_parameters(), momentum=self.momentum, **settings)
        steps = max(1, int(self.trainer.estimated_stepping_batches))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / max(1, steps / 10), (1 - step / steps) / 0.9, 1)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum() / mask.sum().clamp(min=1)
