"""Opening a model, and exporting one."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.locations import model_path
from doa_dl.monitor.models import ExportedModel
from doa_dl.recordings.amplifier import Amplifier, amplifier_of

if TYPE_CHECKING:
    from doa_dl.training.checkpoint import TrainedModel


def load_model(model: str | Path) -> "TrainedModel | ExportedModel":
    """Open a trained model. No code of the file's choice is run, so load any plugin that it needs first.

    Args:
        model: A run's folder, a checkpoint, an `.onnx` file or `"pretrained"`.

    Returns:
        An object with `predict(recording)`, which gives the table that `doa-dl predict` writes, and `card`, which
        says what it was trained on.

    Raises:
        UserError: If the file is damaged, or needs a plugin that is not loaded. The message names it.

    Example:
        >>> from doa_dl.recordings import simulate_patient
        >>> from doa_dl.runs import load_model
        >>> table = load_model("pretrained").predict(simulate_patient(seed=0, minutes=1).recording)
        >>> list(table)
        ['time_s', 'index', 'quality', 'lower', 'upper', 'early_index', 'suppression_ratio', 'status']
    """
    path = model_path(model, prefer_onnx=not all(map(find_spec, ("torch", "lightning"))))
    return ExportedModel(path) if path.suffix.lower() == ".onnx" else load_checkpoint(path)


def load_checkpoint(model: str | Path) -> "TrainedModel":
    path = model_path(model)
    require(path.suffix.lower() != ".onnx", f"{path}: is already exported; this needs a checkpoint or a run's folder")
    from doa_dl.training.checkpoint import TrainedModel

    return TrainedModel.load(path)


def export(
    model: str | Path,
    out: str | Path,
    sfreq: int | None = None,
    log_to_mlflow: bool = False,
    amplifier: str | Amplifier | None = None,
) -> float:
    """Write a checkpoint as one ONNX file, from samples to index, as `doa-dl export` does. The file needs no plugin.

    Args:
        model: A run's folder, a checkpoint or `"pretrained"`.
        out: The `.onnx` file to write.
        sfreq: A device's rate, to put its resampler inside too.
        log_to_mlflow: Whether to add the file to the run's MLflow run.
        amplifier: The one that the file assumes when it is not told another. By default it is unknown.

    Returns:
        The largest difference from the checkpoint in the self-check, in the label's unit.

    Raises:
        UserError: If a part has no ONNX form, or the graph and the checkpoint disagree. Nothing is written then.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import export
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export("pretrained", f"{folder}/model.onnx", sfreq=128, amplifier="bis") < 0.05
        True
    """
    out, path, amplifier = Path(out), model_path(model), amplifier_of(amplifier)
    require(out.suffix.lower() == ".onnx", f"{out}: must end in .onnx")
    require(
        sfreq is None or (isinstance(sfreq, int) and 1 <= sfreq <= 2000),
        f"sfreq must be a whole number up to 2000, got {sfreq}",
    )
    tracked = _mlflow_run_of(path) if log_to_mlflow else None
    trained = load_checkpoint(path)
    from doa_dl.export.onnx_file import export_model

    with prefix_errors(path):
        difference = export_model(trained, out, sfreq, amplifier)
    if tracked:
        from doa_dl.tracking.store import log_exported

        log_exported(tracked["uri"], tracked["run_id"], out)
    return difference


def _mlflow_run_of(checkpoint: Path) -> dict[str, str]:
    try:
        return json.loads(checkpoint.with_name("run.json").read_bytes())["mlflow"]
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"{checkpoint}: is not in the folder of a run that MLflow tracked") from error
