"""Install the lowest versions that pyproject.toml allows, and run the main job on them.

    python scripts/floors.py FOLDER

FOLDER gets a virtual environment of about 8 GB, and the job's results.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
BRIEF = "data.patients=3 data.minutes=12 trainer.max_epochs=3 loader.steps_per_epoch=8"
JOB = (
    f"train {BRIEF} output_dir=sdae_lstm tracking.register_as=floors",
    f"train {BRIEF} output_dir=doa_net experiment=doa_net label=bis cv=none",
    f"train {BRIEF} output_dir=linear model=linear",
    "compare sdae_lstm linear --out compared.html",
    "export sdae_lstm --out sdae_lstm.onnx",
    "export doa_net --out doa_net.onnx",
    "predict models:/floors/1 study/p.npz --out registered.csv",
    "monitor doa_net.onnx study/p.npz --speed 0 --out log.csv",
    "summarise study --out summary",
)
RECORDING = (
    "import numpy, pathlib; from doa_dl.recordings import simulate_patient; pathlib.Path('study').mkdir(exist_ok=True);"
    "numpy.savez('study/p.npz', eeg_uv=simulate_patient(0, minutes=5).recording.eeg_uv, sfreq=128)"
)


def floors() -> list[str]:
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    return [re.sub(r">=([^,]+).*", r"==\1", dependency) for dependency in dependencies]


def main(folder: Path) -> None:
    python = folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *floors(), "--editable", ROOT], check=True)
    work = folder / f"job{len(list(folder.glob('job*'))) + 1}"
    work.mkdir()
    private = os.environ | {"DOA_DL_CACHE": str(work / "cache"), "MLFLOW_TRACKING_URI": f"sqlite:///{work}/mlflow.db"}
    subprocess.run([python, "-c", RECORDING], cwd=work, check=True)
    failed = [
        command
        for command in JOB
        if subprocess.run([python, "-m", "doa_dl", *command.split()], cwd=work, env=private).returncode
    ]
    sys.exit("".join(f"failed on the floors: doa-dl {command}\n" for command in failed) or None)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute()) if len(sys.argv) == 2 else sys.exit(__doc__)
