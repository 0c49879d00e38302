"""What comes before a model's first step: checking its data, and fitting its scaling and its choice of columns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require
from doa_dl.labels.base import build_label
from doa_dl.metrics.agreement import correlations_by_patient

_LEAST_SD = 1e-6  # a column that varies less is constant, and is not scaled


def require_fitting_data(model: Any, data: EegDataModule, stage: str) -> None:
    """Refuse a DataModule whose features or label are not those of the model."""
    own, given = model.stored_method, data.recipe.method
    other = own.other_inputs_than(given)
    require(not other, f"the model has other {other} settings than the DataModule: give from_recordings its overrides")
    require(
        (amplifier := own.amplifier) in (None, given.amplifier),
        f"the model expects another amplifier: give from_recordings the override preprocess.amplifier={amplifier}",
    )
    require(
        stage != "fit" or own.states == given.states,
        f"give from_recordings the override states={own.states or 'null'}, which the model has",
    )
    same_scale = model.is_bis == data.label.has_states
    require(
        same_scale if stage == "fit" else stage == "predict" or model.scaled_for in (None, data.label.title),
        f"the model gives {build_label(own.label).title}, and the label is {data.label.title}",
    )


def fit_scaling(values: np.ndarray, mean: Tensor, sd: Tensor) -> None:
    """Write the mean and the SD of each column of `values` into these buffers."""
    spread = values.std(axis=0, dtype=np.float64)
    mean.copy_(torch.as_tensor(values.mean(axis=0, dtype=np.float64)))
    sd.copy_(torch.as_tensor(np.where(spread > _LEAST_SD, spread, 1.0)))


def ranked_columns(
    features: np.ndarray, target: np.ndarray, patients: np.ndarray, first: int
) -> dict[int, dict[str, float]]:
    """Give the mean R² and r over the patients of each column from the `first` on, by its place and the best first."""
    r = correlations_by_patient(features, target, patients)
    r_squared = np.square(r).mean(axis=0)
    places = [place for place in np.argsort(-r_squared, kind="stable").tolist() if place >= first]
    return {place: {"r_squared": float(r_squared[place]), "r": float(r[:, place].mean())} for place in places}
