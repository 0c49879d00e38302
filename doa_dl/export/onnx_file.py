"""Writing the step as ONNX, once it has been shown to agree with its checkpoint."""

import json
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from doa_dl.errors import UserError, first_line, require
from doa_dl.export.step import Step
from doa_dl.files import without_nan, write_bytes
from doa_dl.preprocess.quality import STATUSES
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.simulated import simulate_patient
from doa_dl.streaming.engine import CARD_KEY, LOWEST_RUNTIME, OnnxEngine
from doa_dl.streaming.stream import Stream
from doa_dl.training.checkpoint import TrainedModel

_OPSET = 20
_PACKED_FROM = 1000  # values
_TOLERANCE_SDS = 0.003  # of the label: 0.05 points of BIS


def export_model(model: TrainedModel, out: Path, sfreq: int | None = None, amplifier: Amplifier | None = None) -> float:
    """Return the largest difference that the self-check found, in the label's unit."""
    pipeline = model.pipeline
    for kind, parts in (("denoiser", pipeline.denoisers), ("feature", pipeline.extractors), ("model", [model.network])):
        for part in parts:
            require(part.exportable, f"cannot be exported: its {kind} {part.name} has no ONNX form")
    expected, highest_hz = pipeline.preprocessing.amplifier, pipeline.lowest_sfreq / 2
    require(
        amplifier is None or expected is not None,
        "does not know its own amplifier, so it cannot convert from another: export it without --amplifier",
    )
    require(
        not pipeline.mismatch(amplifier, math.inf).narrow,
        f"reads up to {highest_hz:g} Hz, which the amplifier ({amplifier}) cuts off: every reading would be blank",
    )
    content = _serialised(Step(model, sfreq, amplifier))
    difference = _self_check(model, OnnxEngine(content))
    write_bytes(out, content)
    return difference


def _serialised(step: Step) -> bytes:
    example = tuple(torch.zeros(step.card[key], dtype=torch.float64) for key in ("block_samples", "state_size"))
    for name in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")  # about torch's own internals; the self-check is the judge
            program = torch.onnx.export(
                step,
                example,
                input_names=["eeg_uv", "state"],
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise UserError(f"cannot be exported: {first_line(error.__cause__ or error)}") from error
    assert program is not None
    # Named afterwards, since the exporter may have called one of its own values "index".
    names = [*step.card["outputs"], "quality", "status", "next_state"]
    for value in (value for node in program.model.graph for value in node.outputs if value.name in names):
        value.name = f"{value.name}_inner"
    for value, name in zip(program.model.graph.outputs, names, strict=True):
        value.name = name
    proto: Any = program.model_proto
    graph = proto.graph
    with np.errstate(over="ignore"):
        _pack_halves(graph)
    # The exporter notes a stack trace on every node, with the paths of the machine that it ran on.
    for item in (proto, graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        del item.metadata_props[:]
    card = step.card | {"lowest_onnxruntime": _lowest_runtime(graph.node)}
    proto.doc_string = step.card["intended_use"]
    proto.metadata_props.add(key=CARD_KEY, value=json.dumps(without_nan(card)))
    return proto.SerializeToString()


def _pack_halves(graph: Any) -> None:
    """Store as float16 the weights that lose nothing by it, as those of the shipped model."""
    for tensor in graph.initializer:
        values = onnx.numpy_helper.to_array(tensor)
        if values.dtype == np.float32 and values.size >= _PACKED_FROM and (values == values.astype(np.float16)).all():
            name = tensor.name
            tensor.CopyFrom(onnx.numpy_helper.from_array(values.astype(np.float16), f"{name}_half"))
            graph.node.insert(0, onnx.helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT))


def _lowest_runtime(nodes: Any) -> str:
    """The oldest ONNX Runtime that loads these. The inverse of a one-sided Fourier transform came late."""
    flags = ({item.name for item in node.attribute if item.i} for node in nodes if node.op_type == "DFT")
    return "1.25" if any({"inverse", "onesided"} <= own for own in flags) else LOWEST_RUNTIME


def _troubled_signal(sfreq: int, amplifier: Any) -> Recording:
    """From awake to suppression, with an offset, short and long gaps, a flat stretch and clipping."""
    eeg_uv = simulate_patient(0, minutes=12, sfreq=max(100, sfreq)).recording.eeg_uv + 300
    for start_s, stop_s, value in (
        (0, 0.4, np.nan),
        (100, 100.3, np.nan),
        (150, 163, np.nan),
        (230, 242, 300),
        (400, 475, np.nan),
    ):
        eeg_uv[round(start_s * sfreq) : round(stop_s * sfreq)] = value
    eeg_uv[310 * sfreq : 335 * sfreq] = (40 * (eeg_uv[310 * sfreq : 335 * sfreq] - 300)).clip(-150, 150) + 300
    return Recording(eeg_uv, sfreq, source="the self-check", amplifier=amplifier)


def _self_check(model: TrainedModel, engine: OnnxEngine) -> float:
    """The graph alone, as an engineer would run it, and then behind the monitor."""
    card = engine.card
    recording = _troubled_signal(card["sfreq"], card["amplifier"])
    state, rows = np.zeros(card["state_size"]), []
    size = card["block_samples"]
    for block in recording.eeg_uv[: len(recording.eeg_uv) // size * size].reshape(-1, size):
        *outputs, _, status, state = engine.run(block, state)
        rows.append([*(output[0] for output in outputs), STATUSES[status[0]]])
    checks = [(model.predict(recording), rows[card["window_s"] // card["step_s"] - 1 :])]
    if not card["resamples"]:
        # The graph must also take an amplifier from its caller.
        other = "flat" if model.pipeline.preprocessing.amplifier else None
        recording = _troubled_signal(128, other)
        readings = Stream(engine, 128, other).push(recording.eeg_uv)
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
