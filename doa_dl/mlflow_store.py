"""Reaching MLflow's store, and the models that it holds."""

import atexit
import logging
import os
import re
import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from doa_dl.errors import UserError, first_line, require
from doa_dl.files import atomic_path

_SQLITE = "sqlite:///"
_ARTIFACTS = "mlartifacts"  # beside an embedded store
_PLACES_OF_ARTIFACTS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
    ("logged_models", "artifact_location"),
)
MODEL_ARTIFACT = "model"
CHECKPOINT_IN_MODEL = "data/pipeline/model.ckpt"  # MLflow puts the folder that it is given into data/


def without_password(text: str) -> str:
    return re.sub(r"://[^/\s]*@", "://", text)


def store_uri(configured: str | None) -> str:
    uri = str(configured or f"{_SQLITE}outputs/mlflow.db")
    if uri.startswith("file:"):  # MLflow no longer writes such a store, so the folder gets a database
        uri = url2pathname(urlparse(uri).path)
    if "://" not in uri and uri != "databricks":
        uri = _SQLITE + (uri if uri.endswith((".db", ".sqlite")) else f"{uri}/mlflow.db")
    return f"{_SQLITE}{Path(uri.removeprefix(_SQLITE)).expanduser().absolute()}" if uri.startswith(_SQLITE) else uri


def connect(uri: str) -> Any:
    # MLflow's own patience would hold up training for minutes at every call.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    import filelock
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
    if uri.startswith(_SQLITE):
        path = Path(uri.removeprefix(_SQLITE))
        path.parent.mkdir(parents=True, exist_ok=True)
        # Built aside and under a lock: a store whose migrations were raced or killed never opens again.
        with filelock.FileLock(f"{path}.lock"):
            if not path.exists():
                with atomic_path(path) as scratch:
                    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

                    SqlAlchemyStore(f"{_SQLITE}{scratch}", (path.parent / _ARTIFACTS).as_uri()).engine.dispose()
            _follow_a_move(path)
    return MlflowClient(uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI") or uri)


def _follow_a_move(database: Path) -> None:
    """MLflow notes where artifacts lie by absolute paths. Point them beside the database, if it was moved with them."""
    here = database.parent / _ARTIFACTS
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(database, timeout=20)) as connection, connection:
        for (location,) in connection.execute("SELECT artifact_location FROM experiments").fetchall():
            found = re.fullmatch(rf"(file:.*/{_ARTIFACTS})(/\d+)?", location or "")
            if not found or found[1] == here.as_uri():
                continue
            if not here.exists() and Path(url2pathname(urlparse(found[1]).path)).exists():
                continue  # the database alone was moved
            for table, column in _PLACES_OF_ARTIFACTS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column} || '/', 1, length(:old) + 1) = :old || '/'",
                    {"old": found[1], "new": here.as_uri()},
                )


def store_of_run(run_dir: Path, noted_uri: str, run_id: str) -> str:
    """Find the store that tracked a run. An embedded one may have been moved or copied with the run's folder."""
    if not noted_uri.startswith(_SQLITE):
        return noted_uri
    noted = Path(noted_uri.removeprefix(_SQLITE))
    for folder in run_dir.absolute().parents:
        for depth in range(1, len(noted.parts)):
            database = folder.joinpath(*noted.parts[-depth:])
            if database.is_file() and _has_run(database, run_id):
                return f"{_SQLITE}{database}"
    require(noted.is_file(), f"{run_dir}: its MLflow store is no longer at {noted}, nor in a folder around the run")
    return noted_uri


def _has_run(database: Path, run_id: str) -> bool:
    with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as connection:
        return bool(connection.execute("SELECT 1 FROM runs WHERE run_uuid = ?", [run_id]).fetchone())
    return False


def experiment_id_of(client: Any, uri: str, name: str) -> str:
    """It is created if it is not there. An embedded store keeps its artifacts beside itself."""
    if client.get_experiment_by_name(name) is None:
        embedded = uri.startswith(_SQLITE)
        artifacts = (Path(uri.removeprefix(_SQLITE)).parent / _ARTIFACTS).as_uri() if embedded else None
        try:
            client.create_experiment(name, artifacts)
        except Exception:
            if client.get_experiment_by_name(name) is None:  # else another run was quicker
                raise
    return client.get_experiment_by_name(name).experiment_id


def log_exported(uri: str, run_id: str, path: Path) -> None:
    """Add an exported model to its run, as the artifact `model.onnx`."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            connect(uri).log_artifact(run_id, shutil.copy(path, Path(scratch) / "model.onnx"))
    except Exception as error:  # whatever the store does
        raise UserError(f"{path}: is written, but MLflow at {uri} did not take it ({first_line(error)})") from error


def download_model(reference: str) -> Path:
    """A file of a run or, of an MLflow model, its checkpoint alone. From $MLFLOW_TRACKING_URI or the default store."""
    uri = store_uri(os.environ.get("MLFLOW_TRACKING_URI"))
    in_run = re.fullmatch(r"runs:/+(\w+)/([\w.-]+)/?", reference)
    registered = re.fullmatch(r"models:/([^/@]+)([/@])([\w.-]+)", reference)
    if not (in_run or registered):
        raise UserError(
            f"{reference}: must look like runs:/RUN_ID/model, runs:/RUN_ID/model.onnx or models:/NAME/VERSION"
        )
    try:
        if in_run:
            return _downloaded(uri, *in_run.groups())
        return _downloaded(uri, _registered_run(connect(uri), registered), MODEL_ARTIFACT)
    except Exception as error:  # whatever the store does
        raise UserError(f"{reference}: is not in MLflow at {without_password(uri)} ({first_line(error)})") from error


@cache
def _downloaded(uri: str, run_id: str, artifact: str) -> Path:
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if artifact == MODEL_ARTIFACT:
        artifact = f"{MODEL_ARTIFACT}/{CHECKPOINT_IN_MODEL}"
    return Path(connect(uri).download_artifacts(run_id, artifact, folder))


def _registered_run(client: Any, reference: Any) -> str:
    name, mark, version = reference.groups()
    by_alias = mark == "@" or version == "latest"
    return (client.get_model_version_by_alias if by_alias else client.get_model_version)(name, version).run_id
