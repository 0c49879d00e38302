"""What the models fitted by scikit-learn share. They keep their fit as tensors, so nothing is ever pickled."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require
from doa_dl.metrics.states import STATE_CENTRES, state_of
from doa_dl.models.base import IndexModel
from doa_dl.models.inference import State
from doa_dl.models.stages import Stage

_RIDGE = 0.05  # in squared SDs of a covariate: patients of nearly one age say nothing about age


class ClassicalModel(IndexModel):
    """Base of a model that scikit-learn, or a closed form, fits on single windows.

    A subclass implements `fit_rows` and `predict_rows`. It keeps its fit as tensors, so nothing is ever pickled.

    Args:
        max_rows: It is fitted on a random share of the training windows, of about this many.
        **shared: The arguments of `IndexModel`.

    Attributes:
        fitted: The names of its tensors. Each becomes an attribute.
        adjusts_features: Set it if those hold training rows, which would give their patients' covariates away. Such
            a model gets no covariate, but features from which the covariates' linear effect has been taken.

    Example:
        >>> import numpy as np
        >>> from doa_dl.models import ClassicalModel
        >>> class LeastSquares(ClassicalModel):
        ...     name, fitted = "least_squares", ("weights",)
        ...     def fit_rows(self, x, y, seed):
        ...         return {"weights": np.linalg.lstsq(x, y)[0]}
        ...     def predict_rows(self, x):
        ...         return x.double() @ self.weights[:, None]
        >>> LeastSquares(columns=["a"], is_bis=True).fit_rows(np.array([[1.0], [2.0]]), np.array([2.0, 4.0]), seed=0)
        {'weights': array([2.])}
    """

    fitted: tuple[str, ...]
    adjusts_features = False
    covariate_effects: Tensor

    def __init__(self, max_rows: int = 200_000, **shared: Any) -> None:
        super().__init__(**shared)
        require(isinstance(max_rows, int) and max_rows >= 10, f"model.max_rows must be at least 10, got {max_rows!r}")
        self.max_rows = max_rows
        for name in self.fitted:
            self.register_buffer(name, torch.empty(0))
        self._adjusted = len(self.columns.covariates) * self.adjusts_features
        if self._adjusted:
            self.input_size -= self._adjusted
            self.register_buffer("covariate_effects", torch.zeros(self._adjusted, self.input_size))

    def fit_rows(self, x: np.ndarray, y: np.ndarray, seed: int) -> Mapping[str, Any]:
        """Fit the model.

        Args:
            x: Standardised features, `(rows, input_size)` in float64.
            y: The standardised label, `(rows,)`.
            seed: For anything random.

        Returns:
            An array for each name in `fitted`.
        """
        raise NotImplementedError

    def predict_rows(self, x: Tensor) -> Tensor:
        """From standardised features `x`, `(rows, input_size)`, to the standardised `(rows, outputs)`, in torch."""
        raise NotImplementedError

    @property
    def parameter_count(self) -> int:
        return sum(getattr(self, name).numel() for name in self.fitted)

    def stages(self) -> list[Stage]:
        return [Stage("fit", 0.0, supervised=False)]  # all is done in `prepare`

    def prepare(self, data: EegDataModule) -> None:
        super().prepare(data)
        features, target, _ = data.training_rows(self.max_rows)
        x, y = self.scale(torch.from_numpy(features)), (torch.from_numpy(target) - self.label_mean) / self.label_sd
        if self._adjusted:
            self.covariate_effects.copy_(_effects_at_one_depth(x[:, : self._adjusted], x[:, self._adjusted :], y))
        for name, values in self.fit_rows(self._inputs(x).double().numpy(), y.double().numpy(), data.fold.seed).items():
            setattr(self, name, torch.tensor(np.ascontiguousarray(values)))

    def _inputs(self, scaled: Tensor) -> Tensor:
        count = self._adjusted
        return scaled[..., count:] - scaled[..., :count] @ self.covariate_effects if count else scaled

    def estimate(self, scaled: Tensor, state: State) -> tuple[Tensor, State]:
        rows = torch.cat([self.predict_rows(chunk) for chunk in self._inputs(scaled).flatten(0, 1).split(512)])
        return rows.to(scaled.dtype).unflatten(0, scaled.shape[:2]), state

    def states_of(self, y: np.ndarray) -> np.ndarray:
        """The state of each standardised value of BIS in `y`, from 0 for deep to 3 for awake."""
        return state_of((y * float(self.label_sd) + float(self.label_mean)).round(3))

    def centre_of(self, states: Tensor) -> Tensor:
        """Each of `states` as a standardised index: the middle of its range."""
        return (self.label_mean.new_tensor(STATE_CENTRES)[states] - self.label_mean) / self.label_sd

    def load_state_dict(self, state_dict: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:
        for name in self.fitted:  # their sizes are known only after a fit
            setattr(self, name, torch.empty_like(state_dict[name]))
        return super().load_state_dict(state_dict, *arguments, **options)

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As for any module, but it stays on the CPU in place of Apple's GPU, which has no float64."""
        wanted = [options.get("device"), *arguments[:1]]
        is_apples = any(isinstance(one, str | torch.device) and torch.device(one).type == "mps" for one in wanted)
        return self if is_apples else super().to(*arguments, **options)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return super().transfer_batch_to_device(batch, self.device, dataloader_idx)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self.trainer.should_stop = True  # `prepare` has done the fit

    def configure_optimizers(self) -> None:
        return None


def _effects_at_one_depth(covariates: Tensor, features: Tensor, label: Tensor) -> Tensor:
    """`(covariates, features)`: the slopes of a regression of each feature on the covariates and the label."""
    known = torch.column_stack([covariates, label]).double()
    known = known - known.mean(0)
    ridge = torch.diag(known.new_tensor([_RIDGE] * covariates.shape[1] + [1e-9]))
    return torch.linalg.solve(known.T @ known / len(known) + ridge, known.T @ features.double() / len(known))[:-1]
