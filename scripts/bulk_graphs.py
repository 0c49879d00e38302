"""Write the three ONNX files of the shipped checkpoint: python -m scripts.bulk_graphs

`doa_dl.inference.bulk` says what the two beside the step are for.
"""

import base64
import json
import zlib

import torch
from torch import Tensor, nn

from doa_dl.files import without_nan, write_bytes
from doa_dl.inference.bulk import FEATURES_FILE, NETWORK_FILE
from doa_dl.inference.engine import CARD_KEY
from doa_dl.inference.onnx_file import traced
from doa_dl.inference.opening import open_model
from doa_dl.inference.step import flattened, unflattened
from doa_dl.locations import PRETRAINED_DIR, model_path
from doa_dl.models import IndexModel
from doa_dl.runs import export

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
    step_path, model = model_path("pretrained", prefer_onnx=True), open_model("pretrained", "weights")
    export(model_path("pretrained"), step_path)
    pipeline, on_rows = model.pipeline, OnRows(model.network).eval()
    windows = torch.zeros(WINDOWS, pipeline.window_s * pipeline.preprocessing.sfreq)
    write_bytes(
        PRETRAINED_DIR / FEATURES_FILE, traced(pipeline, {"windows": windows}, ["features"]).SerializeToString()
    )

    example = {"rows": torch.zeros(ROWS, len(pipeline.columns)), "state": flattened(model.network.first_state(1))}
    proto = traced(on_rows, example, ["outputs", "next_state"])
    card = open_model(step_path, "stream").engine.card
    packed = base64.b64encode(zlib.compress(json.dumps(without_nan(card)).encode()))
    proto.metadata_props.add(key=CARD_KEY, value=packed.decode())
    write_bytes(PRETRAINED_DIR / NETWORK_FILE, proto.SerializeToString())


if __name__ == "__main__":
    write_graphs()
