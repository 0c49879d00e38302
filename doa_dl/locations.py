"""Where models and results lie."""

import os
from pathlib import Path

from doa_dl.errors import require
from doa_dl.mlflow_store import download_model

MONITORS_FILE, STRESS_FILE = "monitors.csv", "stress.csv"
RUN_FILES = (
    "config.yaml",
    "run.json",
    "metrics.json",
    "predictions.csv",
    MONITORS_FILE,
    STRESS_FILE,
    "report.html",
    "model.ckpt",
)
OUTPUT_RECORD = ".doa_dl.json"  # in the folder that `predict` or `summarise` writes
CURVES_FILE = "epochs.jsonl"  # in the folder of a fit, while it runs
PRETRAINED_DIR = Path(__file__).with_name("pretrained")


def cache_dir() -> Path:
    """$DOA_DL_CACHE, or else the user's cache folder."""
    import platformdirs

    return Path(os.environ.get("DOA_DL_CACHE") or platformdirs.user_cache_dir("doa_dl")).expanduser().absolute()


def download_dir(name: str = "") -> Path:
    """In $DOA_DL_DATA, or else in the user's data folder."""
    import platformdirs

    return Path(os.environ.get("DOA_DL_DATA") or platformdirs.user_data_dir("doa_dl")) / name


def model_path(model: str | Path, prefer_onnx: bool = False) -> Path:
    """Find the file of a model: `pretrained`, a run's folder, a file, or a name in MLflow such as `models:/NAME/1`.

    `pretrained` is shipped in both forms. The ONNX one starts in a fraction of the time, and needs no torch.
    """
    if isinstance(model, str) and model.startswith(("runs:", "models:")):
        return download_model(model)
    if model == "pretrained":
        return PRETRAINED_DIR / ("doa_net.onnx" if prefer_onnx else "doa_net.ckpt")
    path = Path(model).expanduser()
    require(path.exists(), f"{path}: no such model; give a run's folder, a checkpoint, an .onnx file or `pretrained`")
    if path.is_dir():
        require((path / "model.ckpt").exists(), f"{path}: holds no model.ckpt, so it is not a finished run")
        return path / "model.ckpt"
    return path
