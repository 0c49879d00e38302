"""What `mlflow.pyfunc.load_model` runs."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.errors import prefix_errors, require
from doa_dl.models.trained import TrainedModel
from doa_dl.pkpd.covariates import model_inputs
from doa_dl.plugins.loading import load_plugins
from doa_dl.plugins.provenance import missing_plugins
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.recordings.reading import from_array, warn_of_doubts
from doa_dl.recordings.timing.stamps import from_stamps
from doa_dl.settings.method import Method

FORMAT_VERSION = 1
LOADER_MODULE = "doa_dl.tracking.pyfunc"  # as every stored model names this one; `legacy.moved_modules` finds it
MANIFEST = "doa_dl.json"


def input_columns(method: Method) -> list[str]:
    return ["time_s", *([f"{name}_uv" for name in method.channels] if len(method.channels) > 1 else ["eeg_uv"])]


class FrameModel:
    """From a table of `input_columns` to the table that `doa-dl predict` writes for it."""

    def __init__(self, model: TrainedModel) -> None:
        self.model = model

    def predict(self, frame: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """`frame` is one recording. Lost rows and NaN are gaps. `params` has its `amplifier` and covariates."""
        with prefix_errors("the frame"):
            method, params = self.model.method, params or {}
            time_s, *rows = (frame[column].to_numpy(np.float64) for column in input_columns(method))
            require(not (time_s[-1:] < time_s[:1]).any(), "its time_s runs backwards")
            timebase = from_stamps(time_s, None)
            warn_of_doubts("the frame", timebase.doubts)
            covariates = {name: params.get(name) for name in method.covariates}
            model_inputs(covariates, method.covariates, ": give it in params")
            recording = from_array(
                [timebase.place(eeg_uv) for eeg_uv in rows],
                timebase.sfreq,
                amplifier=params.get("amplifier", UNKNOWN),
                covariates=covariates,
                channels=method.channels or ["EEG"],
            )
            return self.model.predict(replace(recording, source="the frame"))


def _load_pyfunc(data_path: str) -> FrameModel:
    """Unlike a checkpoint, an MLflow model is code by nature, and brings the files of its plugins along."""
    folder = Path(data_path)
    manifest = json.loads((folder / MANIFEST).read_bytes())
    require(
        manifest["format_version"] in range(1, FORMAT_VERSION + 1),
        f"{folder}: has MLflow model format {manifest['format_version']}, "
        f"and this release reads up to {FORMAT_VERSION}: upgrade doa_dl",
    )
    if missing_plugins(manifest["parts"]):
        load_plugins([folder / name for name in manifest["plugins"]])
    return FrameModel(TrainedModel.load(folder / "model.ckpt"))
