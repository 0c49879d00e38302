"""`export`: write a checkpoint as one ONNX file, once the two have been shown to agree."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.files import write_bytes
from doa_dl.inference.engine import OnnxEngine
from doa_dl.inference.onnx_file import serialised
from doa_dl.inference.opening import open_model
from doa_dl.inference.stream import Stream
from doa_dl.locations import model_path
from doa_dl.mlflow_store import log_exported, store_of_run
from doa_dl.models.trained import TrainedModel
from doa_dl.pkpd.covariates import model_inputs
from doa_dl.preprocess.quality import LOWEST_INDEX_SFREQ, STATUSES, is_too_slow_for_an_index
from doa_dl.recordings.amplifier import Amplifier, amplifier_of
from doa_dl.recordings.montage import as_array, with_samples
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.simulation.patient import simulate_patient
from doa_dl.settings.method import Method

_TOLERANCE_SDS = 0.003  # of the label: 0.05 points of BIS


def export(
    model: str | Path,
    out: str | Path,
    sfreq: int | None = None,
    log_to_mlflow: bool = False,
    amplifier: str | Amplifier | None = None,
) -> float:
    """Write a checkpoint as one ONNX file, from samples to index, as `doa-dl export` does. The file needs no plugin.

    Args:
        model: A run's folder, a checkpoint or `"pretrained"`.
        out: The `.onnx` file to write.
        sfreq: A device's rate, to put its resampler inside too.
        log_to_mlflow: Whether to add the file to the run's MLflow run.
        amplifier: The one that the file assumes when it is not told another. By default it is unknown.

    Returns:
        The largest difference from the checkpoint in the self-check, in the label's unit.

    Raises:
        UserError: If a part has no ONNX form, or the graph and the checkpoint disagree. Nothing is written then.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import export
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export("pretrained", f"{folder}/model.onnx", sfreq=128, amplifier="bis") < 0.05
        True
    """
    out, path, amplifier = Path(out), model_path(model), amplifier_of(amplifier)
    require(out.suffix.lower() == ".onnx", f"{out}: must end in .onnx")
    require(
        sfreq is None or (isinstance(sfreq, int) and 1 <= sfreq <= 2000),
        f"sfreq must be a whole number up to 2000, got {sfreq}",
    )
    tracked = _mlflow_run_of(path) if log_to_mlflow else None
    trained = open_model(path, "weights")
    with prefix_errors(path):
        require(
            sfreq is None or not is_too_slow_for_an_index(sfreq, trained.pipeline.preprocessing.lowest_sfreq),
            f"gives no index under {LOWEST_INDEX_SFREQ} Hz: export it without --sfreq, and run that in the monitor",
        )
        content = serialised(trained, sfreq, amplifier)
        difference = _self_check(trained, OnnxEngine(content))
    write_bytes(out, content)
    if tracked:
        log_exported(tracked["uri"], tracked["run_id"], out)
    return difference


def _mlflow_run_of(checkpoint: Path) -> dict[str, str]:
    try:
        noted = json.loads(checkpoint.with_name("run.json").read_bytes())["mlflow"]
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"{checkpoint}: is not in the folder of a run that MLflow tracked") from error
    return noted | {"uri": store_of_run(checkpoint.parent, noted["uri"], noted["run_id"])}


def _troubled_signal(method: Method, sfreq: int, amplifier: str | None) -> Recording:
    """From awake to suppression, with an offset, short and long gaps, a flat stretch and clipping."""
    channels = method.channels or ["EEG"]
    recording = simulate_patient(0, minutes=12, sfreq=max(100, sfreq), channels=channels).recording
    eeg_uv = np.atleast_2d(as_array(recording)) + 300
    for start_s, stop_s, value in (
        (0, 0.4, np.nan),
        (100, 100.3, np.nan),
        (150, 163, np.nan),
        (230, 242, 300),
        (400, 475, np.nan),
    ):
        eeg_uv[0, round(start_s * sfreq) : round(stop_s * sfreq)] = value
    eeg_uv[-1, 310 * sfreq : 335 * sfreq] = (40 * (eeg_uv[-1, 310 * sfreq : 335 * sfreq] - 300)).clip(-150, 150) + 300
    recording = replace(recording, sfreq=sfreq, source="the self-check", amplifier=amplifier_of(amplifier))
    return with_samples(recording, dict(zip(channels, eeg_uv, strict=True)))


def _self_check(model: TrainedModel, engine: OnnxEngine) -> float:
    """The graph alone, as an engineer would run it, and then behind the monitor."""
    card = engine.card
    recording = _troubled_signal(model.method, card["sfreq"], card["amplifier"])
    state, rows = np.zeros(card["state_size"]), []
    size, eeg_uv = card["block_samples"], as_array(recording)
    covariates = (
        np.array(model_inputs(recording.covariates, model.method.covariates)) if model.method.covariates else None
    )
    for stop in range(size, eeg_uv.shape[-1] + 1, size):
        *outputs, _, status, state = engine.run(eeg_uv[..., stop - size : stop], state, covariates)
        rows.append([*(output[0] for output in outputs), STATUSES[status[0]]])
    checks = [(model.predict(recording), rows[card["window_s"] // card["step_s"] - 1 :])]
    if not card["resamples"]:
        # The graph must also take an amplifier from its caller.
        other = "flat" if model.pipeline.preprocessing.amplifier else None
        recording = _troubled_signal(model.method, 128, other)
        readings = Stream(engine, 128, other, recording.covariates).push(as_array(recording))
        checks.append(
            (model.predict(recording), [[*reading.outputs(card["outputs"]), reading.status] for reading in readings])
        )

    largest = 0.0
    for table, found in checks:
        expected, values = table[card["outputs"]].to_numpy(), np.array([row[:-1] for row in found], dtype=float)
        fine = table["status"].to_numpy() == "ok"
        require(np.isfinite(expected[fine, 0]).all() and fine.any(), "failed its self-check: the checkpoint gives NaN")
        require(
            table["status"].tolist() == [row[-1] for row in found]
            and (np.isfinite(values) == np.isfinite(expected)).all(),
            "failed its self-check: the graph and the checkpoint are blank at different times",
        )
        largest = max(largest, float(np.nanmax(np.abs(values - expected))))
    require(
        largest <= _TOLERANCE_SDS * float(model.network.label_sd) + 1e-4,
        f"failed its self-check: the graph differs from the checkpoint by {largest:.3g} {model.label.unit}",
    )
    return largest
