import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from onnx import helper

from doa_dl.errors import UserError
from doa_dl.inference.engine import OnnxEngine
from doa_dl.inference.onnx_file import _lowest_runtime
from doa_dl.locations import model_path
from doa_dl.monitor import Monitor
from doa_dl.recordings import simulate_patient
from doa_dl.runs import load_model
from tests.helpers import ROOT

NODE_MODULES = Path(sys.prefix) / "js" / "node_modules"
CALLER = """
const fs = require("fs"), card = JSON.parse(fs.readFileSync("card.json"));
const samples = new Float64Array(new Uint8Array(fs.readFileSync("eeg.bin")).buffer), blocks = [];
for (let at = 0; at < samples.length; at += card.block_samples) blocks.push(samples.slice(at, at + card.block_samples));
run(fs.readFileSync(process.argv[2]), card, blocks);
"""


@pytest.mark.skipif(not (shutil.which("node") and NODE_MODULES.exists()), reason="needs Node, and scripts/test")
def test_the_javascript_in_the_docs_gives_pythons_values(tmp_path):
    card = Monitor("pretrained", 200).card
    recording = simulate_patient(8, minutes=2, sfreq=card["sfreq"]).recording
    recording.eeg_uv[9000:11_000] = np.nan
    recording.eeg_uv.tofile(tmp_path / "eeg.bin")
    (tmp_path / "card.json").write_text(json.dumps(card))
    loop = (ROOT / "docs/guides/deploy.md").read_text().split("```javascript\n")[1].split("```")[0]
    (tmp_path / "loop.js").write_text(loop + CALLER)
    command = ["node", "loop.js", model_path("pretrained", prefer_onnx=True)]
    lines = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"NODE_PATH": str(NODE_MODULES)}, text=True)
    index, status = np.array([line.split() for line in lines.splitlines()[1:]]).T
    table = load_model("pretrained").predict(recording)
    assert status.tolist() == table["status"].tolist()
    assert {"ok", "gap"} <= set(status)
    np.testing.assert_allclose(index.astype(float), table["index"], atol=0.05)


def test_a_file_says_which_runtime_it_needs_and_an_older_one_says_so(monkeypatch):
    forward, inverse = (helper.make_node("DFT", ["x"], ["y"], inverse=flag, onesided=1) for flag in (0, 1))
    assert (_lowest_runtime([forward]), _lowest_runtime([forward, inverse])) == ("1.20", "1.25")
    monkeypatch.setattr(onnxruntime, "__version__", "1.20.1")
    with pytest.raises(UserError, match=r"needs ONNX Runtime 1\.25 or newer, and this is 1\.20\.1"):
        OnnxEngine(b'{"lowest_onnxruntime": "1.25"}')
