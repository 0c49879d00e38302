import re
import runpy

import pytest

from tests.helpers import EXAMPLES

# What each script prints once it has done its work. The other files are the plugins that these load.
SCRIPTS = {
    "hydra_groups.py": r"lr-RMSprop.*weight_norm",
    "plain_lightning.py": r"test_pk\s+\W\s+0\.[89]",
    "registered_model.py": r"180\.0\s+[89]\d\.\d+\s+1\.0\s+ok",
    "use_plugin.py": r"Pk on simulated patients: 0\.[89]",
    "waveform_networks.py": r"waveform_net: Pk 0\.[89].*\nshallow_net: Pk 0\.[6-9]",
}


def test_no_example_is_left_out():
    assert {path.name for path in EXAMPLES.glob("*.py")} == {
        *SCRIPTS,
        "my_lab.py",
        "braindecode_plugin.py",
        "attention_plugin.py",
    }


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_example_runs(name, capsys, tmp_path, monkeypatch, mlflow_uri):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert re.search(SCRIPTS[name], capsys.readouterr().out)
