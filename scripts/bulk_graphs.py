"""Write the three ONNX files of the shipped checkpoint: python -m scripts.bulk_graphs

`doa_dl.export.bulk` says what the two beside the step are for.
"""

import json

import onnx
import torch
from torch import Tensor, nn

from doa_dl.export.bulk import FEATURES_FILE, LAYOUT_KEY, NETWORK_FILE
from doa_dl.export.engine import OnnxEngine
from doa_dl.export.onnx_file import traced
from doa_dl.export.step import flattened, unflattened
from doa_dl.files import without_nan, write_bytes
from doa_dl.locations import PRETRAINED_DIR, model_path
from doa_dl.models import IndexModel
from doa_dl.runs import export
from doa_dl.runs.loading import load_checkpoint

WINDOWS, ROWS = 16, 250  # so that sample entropy's tables stay in the cache


class OnRows(nn.Module):
    """The network, with its state as one vector."""

    def __init__(self, network: IndexModel) -> None:
        super().__init__()
        self.network, self.shapes = network, [part.shape for part in network.first_state(1)]

    def forward(self, rows: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs, after = self.network(rows[None], unflattened(state, self.shapes))
        return outputs[0], flattened(after)


def write_graphs() -> None:
    step_path, model = model_path("pretrained", prefer_onnx=True), load_checkpoint("pretrained")
    export(model_path("pretrained"), step_path)
    step, pipeline, on_rows = step_path.read_bytes(), model.pipeline, OnRows(model.network).eval()
    windows = torch.zeros(WINDOWS, pipeline.window_s * pipeline.preprocessing.sfreq)
    write_bytes(
        PRETRAINED_DIR / FEATURES_FILE, traced(pipeline, {"windows": windows}, ["features"]).SerializeToString()
    )

    example = {"rows": torch.zeros(ROWS, len(pipeline.columns)), "state": flattened(model.network.first_state(1))}
    proto, weights_at = traced(on_rows, example, ["outputs", "next_state"]), {}
    for tensor in list(proto.graph.initializer):
        if tensor.data_type == onnx.TensorProto.FLOAT16 and (at := step.find(tensor.raw_data)) >= 0:
            cast = next(node for node in proto.graph.node if tensor.name in node.input)
            weights_at[cast.output[0]] = at
            proto.graph.input.append(
                onnx.helper.make_tensor_value_info(cast.output[0], onnx.TensorProto.FLOAT, tensor.dims)
            )
            proto.graph.node.remove(cast)
            proto.graph.initializer.remove(tensor)
    layout = {"card": OnnxEngine(step).card, "weights_at": weights_at}
    proto.metadata_props.add(key=LAYOUT_KEY, value=json.dumps(without_nan(layout)))
    write_bytes(PRETRAINED_DIR / NETWORK_FILE, proto.SerializeToString())


if __name__ == "__main__":
    write_graphs()
