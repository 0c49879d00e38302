import os

import pytest
import torch

from doa_dl.errors import UserError
from doa_dl.runs import load_model


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_it_loads_with_weights_only_and_names_no_patient(quick_run):
    content = torch.load(quick_run.path / "model.ckpt", weights_only=True)
    assert content["format_version"] == 4
    assert content["settings"]["preprocess"]["band_hz"] == [0.8, 50]
    assert content["card"]["patients"] == 3
    assert "simulated01" not in str(content["card"])


def test_a_pickle_is_never_run(tmp_path):
    torch.save({"format": "doa_dl.checkpoint", "card": Trap(tmp_path / "sprung")}, tmp_path / "model.ckpt")
    with pytest.raises(UserError, match="is not a doa_dl checkpoint"):
        load_model(tmp_path)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content | {"format_version": 99}, "upgrade doa_dl"),
        (lambda content: content | {"state_dict": {}}, "incomplete"),
        (
            lambda content: content | {"settings": content["settings"] | {"model": {"name": "os.system"}}},
            "no model named",
        ),
    ],
)
def test_a_checkpoint_that_does_not_fit_says_why(quick_run, tmp_path, change, message):
    torch.save(change(torch.load(quick_run.path / "model.ckpt")), tmp_path / "other.ckpt")
    with pytest.raises(UserError, match=rf"other\.ckpt: .*{message}"):
        load_model(tmp_path / "other.ckpt")


def test_damage_to_the_weights_is_noticed(quick_run, tmp_path):
    data = bytearray((quick_run.path / "model.ckpt").read_bytes())
    data[len(data) // 2] ^= 0xFF
    (tmp_path / "model.ckpt").write_bytes(data)
    with pytest.raises(UserError, match="damaged"):
        load_model(tmp_path)
