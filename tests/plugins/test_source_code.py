from pathlib import Path

import pytest

import doa_dl
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.plugins import parts
from doa_dl.plugins.source_code import code_of_file, code_of_module
from doa_dl.settings.composition import compose


def test_imports_are_followed_within_the_project_alone(tmp_path):
    files = {
        "lab/__init__.py": "",
        "lab/feature.py": "import numpy\nfrom . import bands\ndef late():\n    from tools import taper",
        "lab/bands.py": "from lab.deep.edges import LOW",
        "lab/deep/__init__.py": "",
        "lab/deep/edges.py": "LOW = 1",
        "tools.py": "import lab.feature",
        "unrelated.py": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    before = code_of_file(tmp_path / "lab/feature.py")
    assert set(before.files) == {tmp_path / name for name in files if name != "unrelated.py"}
    (tmp_path / "lab/deep/edges.py").write_text("LOW = 2")
    assert code_of_file(tmp_path / "lab/feature.py").sha256 != before.sha256


@pytest.mark.parametrize("name", ["features/match_kernel.py", "features/smoothing.py", "preprocess/resample.py"])
def test_an_edit_to_the_package_changes_the_key_of_the_cache(name, monkeypatch):
    pipeline, read = FeaturePipeline.of(compose([]).method), Path.read_bytes
    before, edited = pipeline.code_sha256(), Path(doa_dl.__file__).parent / name
    monkeypatch.setattr(parts, "built_in_code", code_of_module)
    assert pipeline.code_sha256() == before
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"\nEDITED = 1\n" * (path == edited))
    assert pipeline.code_sha256() != before


def test_code_without_a_file_is_never_taken_for_unchanged():
    assert code_of_module("a_notebook").sha256 != code_of_module("a_notebook").sha256
