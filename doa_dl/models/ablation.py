"""A model's index without some of its inputs."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from doa_dl.features.waveform import sample_columns
from doa_dl.models.inference import run_through
from doa_dl.models.trained import TrainedModel
from doa_dl.preprocess.series import FeatureSeries

BANDS_HZ = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, np.inf)}
_WIDE_BANDS_HZ = {"under 13 Hz": (0, 13), "over 13 Hz": (13, np.inf)}


class Inputs(NamedTuple):
    """Some of a model's columns. If they are the samples of each channel's window, a band of those may be meant."""

    places: tuple[int, ...]
    band_hz: tuple[float, float] | None = None


def inputs_of(model: TrainedModel) -> tuple[dict[str, Inputs], dict[str, Inputs]]:
    """Return each input that a model could read, and each group of them, by name.

    A waveform's inputs are its bands. Features are grouped by their extractor, by their channel, by names that differ
    in numbers alone (`power_*hz_db`), and by their last word (`*_entropy`).
    """
    columns = model.pipeline.columns
    read = {columns[place]: place for place in model.network.candidates}
    groups: dict[str, list[int]] = defaultdict(list)
    for name, place in read.items():
        groups["covariates" if name in columns.covariates else f"*@{name.partition('@')[2]}"].append(place)
    groups.pop("*@", None)

    if columns.features == sample_columns(len(columns.features)):
        samples = tuple(sorted(place for name in columns.features for place in columns.places(name)))
        single = {name: Inputs((place,)) for name, place in read.items() if place not in samples}
        single |= {name: Inputs(samples, band_hz) for name, band_hz in BANDS_HZ.items()}
        wide = {name: Inputs(samples, band_hz) for name, band_hz in _WIDE_BANDS_HZ.items()}
        return single, wide | _distinct(groups)

    extractors = {column: extractor.name for extractor in model.pipeline.extractors for column in extractor.columns}
    for name, place in read.items():
        feature = name.partition("@")[0]
        if feature in extractors:
            like = (re.sub(r"\d+(\.\d+)?", "*", feature), f"*_{feature.rpartition('_')[2]}")
            for group in dict.fromkeys([f"all of {extractors[feature]}", *like]):
                groups[group].append(place)
    return {name: Inputs((place,)) for name, place in read.items()}, _distinct(groups)


def _distinct(groups: dict[str, list[int]]) -> dict[str, Inputs]:
    """Those of several inputs, each under the first of its names."""
    names: dict[tuple[int, ...], str] = {}
    for name, places in groups.items():
        if len(places) > 1:
            names.setdefault(tuple(places), name)
    return {name: Inputs(places) for places, name in names.items()}


@torch.no_grad()
def index_without(model: TrainedModel, series: FeatureSeries, inputs: Inputs) -> np.ndarray:
    """Read a recording with these inputs at their mean over the training patients, or with this band taken out.

    The model cannot decline here, since it would then be judged on other points.
    """

    def read(rows: np.ndarray) -> tuple[np.ndarray, float]:
        changed = rows.copy()
        changed[:, inputs.places] = _replacement(model, rows[:, inputs.places], inputs)
        return run_through(model.network, torch.from_numpy(changed)[None])[0, :, :1].float().numpy(), 0

    return series.table(read, ["index"], model.pipeline.reset_after_s, model.label.limits)["index"]


def _replacement(model: TrainedModel, values: np.ndarray, inputs: Inputs) -> np.ndarray:
    if inputs.band_hz is None:
        return model.network.feature_mean[list(inputs.places)].numpy()
    n_samples, (low_hz, high_hz) = len(model.pipeline.columns.features), inputs.band_hz
    # Window by window, so that nothing comes from the future. Cosines need no window that ends as it began.
    weights = fft.dct(values.reshape(len(values), -1, n_samples))
    hz = np.arange(n_samples) / (2 * model.pipeline.window_s)
    return fft.idct(weights * ((hz < low_hz) | (hz >= high_hz))).reshape(values.shape)


def is_read(model: TrainedModel, places: Sequence[int]) -> bool:
    """Tell whether any of these columns is among those that `select_best` kept."""
    return model.network.select_best is None or not set(places).isdisjoint(model.network.chosen.tolist())
