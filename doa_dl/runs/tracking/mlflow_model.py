"""A run's final model as an MLflow model, and its place in the registry.

It predicts from one recording's `time_s` and `eeg_uv` (or `Fp1_uv` and so on). `params` take the amplifier and any
covariates.
"""

import json
import math
import shutil
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

from doa_dl import __version__
from doa_dl.mlflow_store import CHECKPOINT_IN_MODEL, MODEL_ARTIFACT
from doa_dl.models.trained import TrainedModel
from doa_dl.plugins.provenance import importable_files, plugin_parts_in
from doa_dl.plugins.source_code import import_root, is_installed
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.runs.tracking import pyfunc

_INTENDED_USE = "Research use only. Not a medical device."


def save_model(checkpoint: Path, out: Path, run_id: str | None = None) -> TrainedModel:
    """Write the folder that `mlflow.pyfunc.load_model` opens. Nothing in it is pickled."""
    import mlflow.pyfunc
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    model = TrainedModel.load(checkpoint)
    numbers = ["time_s", "index", "quality", *model.network.reported[1:]]
    # MLflow needs a default for each. These count as missing.
    covariates = [
        ParamSpec(name, "string", "unknown") if name == "sex" else ParamSpec(name, "double", math.nan)
        for name in model.method.covariates
    ]
    signature = ModelSignature(
        Schema([ColSpec("double", name) for name in pyfunc.input_columns(model.method)]),
        Schema([*(ColSpec("double", name) for name in numbers), ColSpec("string", "status")]),
        ParamSchema([ParamSpec("amplifier", "string", UNKNOWN), *covariates]),
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="mlflow")  # it asks for an example, which would be minutes of EEG
        (data := Path(scratch, CHECKPOINT_IN_MODEL).parent).mkdir(parents=True)
        shutil.copy(checkpoint, Path(scratch, CHECKPOINT_IN_MODEL))
        manifest = {
            "format_version": pyfunc.FORMAT_VERSION,
            "parts": model.card.get("plugins", []),
            "plugins": _copy_plugins(model, data),
        }
        (data / pyfunc.MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
        mlflow.pyfunc.save_model(
            str(out),
            loader_module=pyfunc.LOADER_MODULE,
            data_path=str(data),
            mlflow_model=Model(artifact_path=MODEL_ARTIFACT, run_id=run_id),
            signature=signature,
            pip_requirements=[f"doa-dl>={__version__}", f"mlflow=={version('mlflow-skinny')}"],
            metadata={"intended_use": _INTENDED_USE, "label": model.label.title, "simulated": model.card["simulated"]},
        )
    return model


def _copy_plugins(model: TrainedModel, folder: Path) -> list[str]:
    """Copy the plugins that are not installed, and return the files to load."""
    loaded: dict[str, None] = {}
    for part in plugin_parts_in(model.method.parts):
        files = importable_files(part)
        if files and not is_installed(files[0]):
            root = import_root(files[0])
            packages = [parent / "__init__.py" for file in files for parent in file.parents if root in parent.parents]
            for file in (*files, *filter(Path.exists, packages)):
                (copy := folder / "plugins" / file.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(file, copy)
            loaded[f"plugins/{files[0].relative_to(root).as_posix()}"] = None
    return list(loaded)


def log_model(client: Any, run: Any, checkpoint: Path, register_as: str | None) -> None:
    """Log it as `runs:/RUN_ID/model`, and register it once however often this is called."""
    from mlflow.exceptions import MlflowException

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        model = save_model(checkpoint, Path(scratch, MODEL_ARTIFACT), run.run_id)
        client.log_artifacts(run.run_id, str(Path(scratch, MODEL_ARTIFACT)), MODEL_ARTIFACT)
    if register_as is None:
        return
    try:
        client.create_registered_model(register_as, description=_INTENDED_USE)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    if all(known.name != register_as for known in client.search_model_versions(f"run_id = '{run.run_id}'")):
        tags = {"label": model.label.title, "simulated": str(model.card["simulated"]).lower()}
        client.create_model_version(register_as, f"{run.artifact_uri}/{MODEL_ARTIFACT}", run.run_id, tags)
