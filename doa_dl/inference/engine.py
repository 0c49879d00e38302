"""What computes one step, and the ONNX file that does."""

import json
import re
from typing import NotRequired, Protocol, TypedDict

import numpy as np
import onnxruntime

from doa_dl.cohorts.card import TrainingCard
from doa_dl.errors import cause_of, first_line, require
from doa_dl.plain import Plain

FORMAT = "doa_dl.onnx"
# 1 has no inlet for the amplifier, and never says unfamiliar. 2 has no early index or ratio, and never says uncertain.
# Both read one channel, and no covariates. 3 does not mark suppressed seconds, and blanks every output together.
FORMAT_VERSION = 4
CARD_KEY = "doa_dl.card"
LOWEST_RUNTIME = "1.20"


class Card(TypedDict):
    """What a step says of itself, as JSON under `CARD_KEY`. A dict, since users read it as one."""

    format: str
    format_version: int
    written_by: str
    intended_use: str
    sfreq: int  # of its input
    resamples: bool  # whether that is a device's own rate
    amplifier: NotRequired[str | None]  # that it assumes; the model's own is in `settings`
    lowest_sfreq: float  # of a device, that the features allow
    lowest_accepted_sfreq: NotRequired[float]  # and that the model accepts
    block_samples: int  # in each call, which is `step_s` seconds
    state_size: int
    step_s: int
    window_s: int
    channels: NotRequired[list[str]]  # in the input's order; none for a model that reads any one
    covariates: NotRequired[list[str]]
    outputs: list[str]  # `monitor.Reading` explains each
    statuses: list[str]  # by their number
    label: Plain  # a `LabelDescription`
    settings: Plain  # a `Method`
    training: TrainingCard


class Engine(Protocol):
    card: Card

    def run(self, eeg_uv: np.ndarray, state: np.ndarray, covariates: np.ndarray | None = None) -> list[np.ndarray]:
        """The outputs named on the card, then quality, status and the next state."""


def lowest_runtime(content: bytes) -> str:
    """From the file's bytes, since a runtime that is too old cannot open it to read its card."""
    stated = re.search(rb'"lowest_onnxruntime": "(\d+\.\d+)"', content)
    return stated[1].decode() if stated else LOWEST_RUNTIME


def session_of(content: bytes, is_small: bool = False) -> onnxruntime.InferenceSession:
    """On one thread of the CPU. If it `is_small`, reusing the memory of its values costs more than it saves."""
    needed, installed = lowest_runtime(content), onnxruntime.__version__
    require(
        [*map(int, installed.split(".")[:2])] >= [*map(int, needed.split("."))],
        f"needs ONNX Runtime {needed} or newer, and this is {installed}: run `pip install --upgrade onnxruntime`",
    )
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level, options.enable_mem_reuse = 4, not is_small
    try:
        return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    except Exception as error:  # it has a class for each kind, and no base class for them
        raise cause_of(error, f"is not a readable ONNX file ({first_line(error)})") from error


class OnnxEngine:
    def __init__(self, content: bytes) -> None:
        self._session = session_of(content, is_small=True)
        card = self._session.get_modelmeta().custom_metadata_map.get(CARD_KEY)
        require(card, "is an ONNX file, but not one that doa_dl exported")
        self.card: Card = json.loads(card)
        require(
            self.card["format_version"] in range(1, FORMAT_VERSION + 1),
            f"has export format {self.card['format_version']}, "
            f"and this release reads up to {FORMAT_VERSION}: upgrade doa_dl",
        )

    def run(self, eeg_uv: np.ndarray, state: np.ndarray, covariates: np.ndarray | None = None) -> list[np.ndarray]:
        inputs = {"eeg_uv": eeg_uv, "state": state}
        return self._session.run(None, inputs if covariates is None else inputs | {"covariates": covariates})
