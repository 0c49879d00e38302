"""The shipped model on a whole recording, without the ten seconds that torch takes to load.

Two more graphs lie beside its step: the features of many windows, and the network on many rows.
"""

import base64
import json
import os
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from doa_dl.inference.engine import CARD_KEY, Card, session_of
from doa_dl.labels.base import LabelDescription
from doa_dl.labels.bis import BisLabel
from doa_dl.locations import PRETRAINED_DIR
from doa_dl.plain import from_plain
from doa_dl.preprocess.windowing import Windowing
from doa_dl.recordings.montage import read_by
from doa_dl.recordings.recording import Recording
from doa_dl.settings.method import Method

FEATURES_FILE = "bulk_features.onnx"
NETWORK_FILE = "bulk_network.onnx"  # it carries the card of the step, compressed


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    """The graphs have fixed sizes. No row sees a later one, so what follows the last does not matter."""
    return np.ascontiguousarray(rows) if len(rows) == count else np.pad(rows, ((0, count - len(rows)), (0, 0)))


class BulkModel(Windowing):
    """It has the `predict` of the checkpoint, and gives its values to within rounding."""

    def __init__(self) -> None:
        self._features, self._network = (
            session_of((PRETRAINED_DIR / one).read_bytes()) for one in (FEATURES_FILE, NETWORK_FILE)
        )
        packed = self._network.get_modelmeta().custom_metadata_map[CARD_KEY]
        card: Card = json.loads(zlib.decompress(base64.b64decode(packed)))
        self.card, self.method, self.outputs = card["training"], Method.of(card["settings"]), tuple(card["outputs"])
        self.label_description = from_plain(LabelDescription, card["label"])
        settings = {key: value for key, value in self.method.features.items() if key != "extractors"}
        super().__init__(self.method.preprocess, **settings)
        self.lowest_sfreq, self.features_per_channel = card["lowest_sfreq"], self._features.get_outputs()[0].shape[1]
        self._shapes = {one.name: one.shape for one in (*self._features.get_inputs(), *self._network.get_inputs())}

    def predict(self, recording: Recording) -> pd.DataFrame:
        def table(own: Recording) -> pd.DataFrame:
            series = self.series_of(own, self._features_of, False)
            return pd.DataFrame(series.table(self._read, self.outputs, self.reset_after_s, BisLabel.limits))

        found = read_by(table, recording, self.method.channels)
        self.warn_of_mismatch(recording.amplifier, recording.sfreq)
        return found

    def _features_of(self, eeg_uv: np.ndarray, count: int) -> np.ndarray:
        at_once, size = self._shapes["windows"]
        windows = sliding_window_view(eeg_uv, size)[:: self.step_s * self.preprocessing.sfreq][:count]

        def run(start: int) -> np.ndarray:
            return self._features.run(None, {"windows": _padded(windows[start : start + at_once], at_once)})[0]

        wanted = os.environ.get("OMP_NUM_THREADS", "")
        with ThreadPoolExecutor(max(1, int(wanted)) if wanted.isdigit() else min(4, os.cpu_count() or 1)) as pool:
            return np.concatenate(list(pool.map(run, range(0, count, at_once))))[:count]

    def _read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_once, state, parts = self._shapes["rows"][0], np.zeros(self._shapes["state"], np.float32), []
        for start in range(0, len(rows), at_once):
            inputs = {"rows": _padded(rows[start : start + at_once], at_once), "state": state}
            outputs, state = self._network.run(None, inputs)
            parts.append(outputs)
        outputs = np.concatenate(parts)[: len(rows)]
        return outputs[:, :-1], outputs[:, -1]
