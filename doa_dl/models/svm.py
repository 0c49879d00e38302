"""Support vector regression, and classification into the four states."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import torch
from sklearn.svm import SVC, SVR
from torch import Tensor

from doa_dl.errors import require
from doa_dl.metrics.states import STATES
from doa_dl.models.classical import ClassicalModel


class Svr(ClassicalModel):
    name = "svr"
    adjusts_features = True
    fitted: tuple[str, ...] = ("vectors", "weights", "intercepts")
    vectors: Tensor
    weights: Tensor
    intercepts: Tensor

    def __init__(
        self, kernel: str = "rbf", degree: int = 2, cost: float = 1.0, epsilon: float = 0.1, **shared: Any
    ) -> None:
        super().__init__(**shared)
        require(kernel in ("rbf", "poly"), f"model.kernel must be rbf or poly, got {kernel!r}")
        require(
            cost > 0 and epsilon >= 0 and degree >= 1, "model.cost and model.degree must be above 0, epsilon from 0"
        )
        self.kernel, self.degree, self.gamma, self.epsilon = kernel, degree, 1 / self.input_size, epsilon
        self.settings = {"kernel": kernel, "degree": degree, "gamma": self.gamma, "coef0": 1.0, "C": cost}

    def fit_rows(self, x: np.ndarray, y: np.ndarray, seed: int) -> Mapping[str, Any]:
        fit = SVR(epsilon=self.epsilon, **self.settings).fit(x, y)
        return {"vectors": fit.support_vectors_, "weights": fit.dual_coef_.T, "intercepts": fit.intercept_}

    def predict_rows(self, x: Tensor) -> Tensor:
        x = x.double()
        products = x @ self.vectors.T
        if self.kernel == "poly":
            similarity = (self.gamma * products + 1) ** self.degree
        else:
            distances = x.square().sum(-1, keepdim=True) + self.vectors.square().sum(-1) - 2 * products
            similarity = (-self.gamma * distances).exp()
        return similarity @ self.weights + self.intercepts


class Svc(Svr):
    """One machine for each pair of states, and a vote. Its index is the middle of the winning state."""

    name = "svc"
    exportable = False
    fitted = (*Svr.fitted, "pairs")
    pairs: Tensor

    def __init__(self, **shared: Any) -> None:
        super().__init__(**shared)
        require(self.is_bis, "model=svc sorts into the states of BIS: it needs label=bis")

    def fit_rows(self, x: np.ndarray, y: np.ndarray, seed: int) -> Mapping[str, Any]:
        states = self.states_of(y)
        pairs = list(combinations(np.unique(states), 2))
        require(pairs, "model=svc needs training labels in at least two states")
        weights, intercepts = np.zeros((len(x), len(pairs))), []
        for place, pair in enumerate(pairs):
            rows = np.flatnonzero(np.isin(states, pair))
            fit = SVC(**self.settings).fit(x[rows], states[rows])
            weights[rows[fit.support_], place] = fit.dual_coef_[0]
            intercepts.append(fit.intercept_[0])
        used = weights.any(axis=1)
        return {"vectors": x[used], "weights": weights[used], "intercepts": intercepts, "pairs": pairs}

    def predict_rows(self, x: Tensor) -> Tensor:
        winners = torch.where(super().predict_rows(x) > 0, self.pairs[:, 1], self.pairs[:, 0])
        votes = (winners[..., None] == torch.arange(len(STATES), device=x.device)).sum(1)
        return self.centre_of(votes.argmax(-1, keepdim=True))
