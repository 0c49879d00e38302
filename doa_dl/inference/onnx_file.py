"""The step as the bytes of an ONNX file."""

import json
import logging
import math
import warnings
from typing import Any

import numpy as np
import onnx
import torch
from onnx_ir.passes import common as passes
from onnxscript import optimizer, rewriter
from onnxscript.rewriter.rules import common as rules

from doa_dl.errors import UserError, first_line, require
from doa_dl.files import without_nan
from doa_dl.inference.engine import CARD_KEY, LOWEST_RUNTIME
from doa_dl.inference.step import Step
from doa_dl.models.trained import TrainedModel
from doa_dl.recordings.amplifier import Amplifier

_OPSET = 20
_PACKED_FROM = 1000  # values


def serialised(model: TrainedModel, sfreq: int | None = None, amplifier: Amplifier | None = None) -> bytes:
    """Refuse a model that cannot be exported, with the reason. The arguments are those of `Step`."""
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
    return _graph_of(Step(model, sfreq, amplifier))


def _graph_of(step: Step) -> bytes:
    example = {name: torch.zeros(shape, dtype=torch.float64) for name, shape in step.input_shapes.items()}
    proto = traced(step, example, [*step.card["outputs"], "quality", "status", "next_state"])
    card = {**step.card, "lowest_onnxruntime": _lowest_runtime(proto.graph.node)}
    proto.doc_string = step.card["intended_use"]
    proto.metadata_props.add(key=CARD_KEY, value=json.dumps(without_nan(card)))
    return proto.SerializeToString()


def traced(module: torch.nn.Module, example: dict[str, torch.Tensor], names: list[str]) -> Any:
    """The graph of `module` on inputs like these, with these `names` for its outputs."""
    for name in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")  # about torch's own internals; the self-check is the judge
            program = torch.onnx.export(
                module,
                tuple(example.values()),
                input_names=list(example),
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise UserError(f"cannot be exported: {first_line(error.__cause__ or error)}") from error
    assert program is not None
    _simplify(program.model)
    # Named afterwards, since the exporter may have called one of its own values "index".
    for value in (value for node in program.model.graph for value in node.outputs if value.name in names):
        value.name = f"{value.name}_inner"
    for value, name in zip(program.model.graph.outputs, names, strict=True):
        value.name = name
    proto: Any = program.model_proto
    graph = proto.graph
    with np.errstate(over="ignore"):
        _pack_halves(graph)
    # The exporter notes a stack trace on every node, with the paths of the machine that it ran on.
    for item in (proto, graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del item.metadata_props[:]
    # A runtime works out the inner shapes again, and needs no names for the nodes.
    del graph.value_info[:]
    for node in graph.node:
        node.ClearField("name")
    return proto


def _simplify(model: Any) -> None:
    """Not with `optimizer.optimize`, whose many rules take up to half of an export to save a hundredth of a step."""
    optimizer.inline(model)
    # A larger table is worked out when the file is loaded, and takes no room in it.
    optimizer.fold_constants(model, onnx_shape_inference=True, output_size_limit=_PACKED_FROM)
    # ONNX Runtime 1.20 would fuse an idle transpose into a product that it lacks in float64.
    rewriter.rewrite(model, [rules.transpose_transpose_rule, rules.no_op_transpose_rule])
    for improve in (
        passes.RemoveUnusedNodesPass(),
        passes.RemoveUnusedOpsetsPass(),
        passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        passes.DeduplicateHashedInitializersPass(),
        passes.CommonSubexpressionEliminationPass(),  # two features may take the same spectrum
        passes.NameFixPass(),
    ):
        improve(model)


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
