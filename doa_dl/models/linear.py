"""Linear regression, and the published spectral-entropy index."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression
from torch import Tensor

from doa_dl.errors import require
from doa_dl.models.classical import ClassicalModel


class Linear(ClassicalModel):
    name = "linear"
    fitted = ("weights", "intercept")
    weights: Tensor
    intercept: Tensor

    def fit_rows(self, x: np.ndarray, y: np.ndarray, seed: int) -> Mapping[str, Any]:
        fit = LinearRegression().fit(x, y)
        return {"weights": fit.coef_, "intercept": [fit.intercept_]}

    def predict_rows(self, x: Tensor) -> Tensor:
        return x.double() @ self.weights[:, None] + self.intercept


class PublishedIndex(Linear):
    """scale × (0.209 SE_β + 0.510 SE_βγ), with no intercept.

    The paper gives no scale, and entropies from 0 to 1 cannot pass 0.719. Unless `index_scale` sets it, the
    scale is the one number that is fitted.
    """

    name = "published_index"
    adjusts_features = True  # its formula has no place for a covariate

    def __init__(
        self, coefficients: Sequence[float] = (0.209, 0.510), index_scale: float | None = None, **shared: Any
    ) -> None:
        super().__init__(**shared)
        count = self.columns.channel_count  # their indices are averaged
        require(
            count * len(coefficients) == self.input_size, "model.coefficients needs one value for each of model.inputs"
        )
        self.coefficients, self.index_scale = np.repeat(coefficients, count) / count, index_scale

    def fit_rows(self, x: np.ndarray, y: np.ndarray, seed: int) -> Mapping[str, Any]:
        chosen = self.chosen[-self.input_size :]
        mean, sd = self.feature_mean[chosen].double().numpy(), self.feature_sd[chosen].double().numpy()
        label_mean, label_sd = float(self.label_mean), float(self.label_sd)
        scale = self.index_scale
        if scale is None:
            published = (x * sd + mean) @ self.coefficients
            scale = LinearRegression(fit_intercept=False).fit(published[:, None], y * label_sd + label_mean).coef_[0]
        self.findings["index_scale"] = float(scale)
        weights = scale * self.coefficients
        return {"weights": weights * sd / label_sd, "intercept": [(weights @ mean - label_mean) / label_sd]}
