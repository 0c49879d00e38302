"""k nearest neighbours, weighted by inverse distance or not."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from torch import Tensor

from doa_dl.errors import require
from doa_dl.models.classical import ClassicalModel


class Knn(ClassicalModel):
    """`index` is the neighbours' mean. Against BIS, `vote` is the middle of the state that they vote for.

    Its checkpoint holds the features and labels of the training windows, since those are the model.
    """

    name = "knn"
    exportable = False
    adjusts_features = True
    fitted = ("points", "targets")
    points: Tensor
    targets: Tensor

    def __init__(self, neighbours: int = 7, weighted: bool = True, **shared: Any) -> None:  # paper: 7
        super().__init__(**shared)
        require(isinstance(neighbours, int) and neighbours >= 1, "model.neighbours must be a whole number from 1")
        self.neighbours, self.weighting = neighbours, "distance" if weighted else "uniform"
        self.outputs = ("index", "vote") if self.is_bis else ("index",)

    def fit_rows(self, x: np.ndarray, y: np.ndarray, seed: int) -> Mapping[str, Any]:
        require(len(x) >= self.neighbours, f"model.neighbours is {self.neighbours}, but only {len(x)} windows train it")
        vars(self).pop("_estimators", None)  # those of an earlier fit
        return {"points": x.astype(np.float32), "targets": y.astype(np.float32)}

    @cached_property
    def _estimators(self) -> tuple[Any, Any]:
        x, y = self.points.cpu().double().numpy(), self.targets.cpu().double().numpy()
        regressor = KNeighborsRegressor(self.neighbours, weights=self.weighting).fit(x, y)
        voter = KNeighborsClassifier(self.neighbours, weights=self.weighting)
        return regressor, voter.fit(x, self.states_of(y)) if self.is_bis else None

    def predict_rows(self, x: Tensor) -> Tensor:
        if x.is_meta:
            return x.new_empty(len(x), len(self.outputs))
        (regressor, voter), rows = self._estimators, x.cpu().double().numpy()
        outputs = [x.new_tensor(regressor.predict(rows))]
        if voter is not None:
            outputs.append(self.centre_of(torch.from_numpy(voter.predict(rows)).to(x.device)))
        return torch.stack(outputs, dim=-1)
