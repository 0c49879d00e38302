"""What `mlflow.pyfunc.load_model` runs. Stored MLflow models name this module: see `legacy.moved_modules`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.errors import prefix_errors, require
from doa_dl.models.trained import TrainedModel
from doa_dl.plugins.loading import load_plugins
from doa_dl.plugins.provenance import missing_plugins
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.recordings.reading import from_array, warn_of_doubts
from doa_dl.recordings.timing.stamps import from_stamps

FORMAT_VERSION = 1
MANIFEST = "doa_dl.json"
INPUTS = ("time_s", "eeg_uv")


class FrameModel:
    """From a table of `time_s,eeg_uv` to the table that `doa-dl predict` writes for it."""

    def __init__(self, model: TrainedModel) -> None:
        self.model = model

    def predict(self, frame: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """`frame` is one recording. Lost rows and NaN are gaps. `params` may name its `amplifier`."""
        with prefix_errors("the frame"):
            time_s, eeg_uv = (frame[column].to_numpy(np.float64) for column in INPUTS)
            require(not (time_s[-1:] < time_s[:1]).any(), "its time_s runs backwards")
            timebase = from_stamps(time_s, None)
            warn_of_doubts("the frame", timebase.doubts)
            amplifier = (params or {}).get("amplifier", UNKNOWN)
            recording = from_array(timebase.place(eeg_uv), timebase.sfreq, amplifier=amplifier)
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
