"""What tells one run from another in MLflow's list: its name, and the commit that it was run from."""

import subprocess
from pathlib import Path

from doa_dl.report.formatting import as_override
from doa_dl.settings.records import result_settings
from doa_dl.settings.run import Settings

_MAX_LETTERS = 250


def run_name(settings: Settings) -> str:
    """Return the method's name, and each override that can change a result, as in `lstm seed=2 cv=kfold`."""
    values, given = result_settings(settings.record), {}
    for key in settings.overridden:
        if key in values:
            given[key] = values[key]
        elif f"{key}.name" in values and values[f"{key}.name"] != settings.name:  # the choice of a group
            given[key] = values[f"{key}.name"]
    if given.get("init_from"):  # a folder's own name says more than the path to it
        given["init_from"] = "/".join(Path(given["init_from"]).parts[-2:])
    name = " ".join([settings.name, *(f"{key}={as_override(value)}" for key, value in given.items() if key != "name")])
    return name if len(name) <= _MAX_LETTERS else f"{name[: _MAX_LETTERS - 1]}…"


def git_tags() -> dict[str, str]:
    """Return the commit of the working directory or, if that is in no repository, that of a checkout of doa_dl."""
    for folder in (Path.cwd(), Path(__file__).parents[3]):
        commit = _git(folder, "rev-parse", "--verify", "HEAD")
        if commit and (folder == Path.cwd() or (folder / ".git").exists()):
            is_changed = bool(_git(folder, "status", "--porcelain", "--untracked-files=no"))
            return {"mlflow.source.git.commit": commit, "mlflow.source.git.dirty": str(is_changed).lower()}
    return {}


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *arguments]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, timeout=10, check=True).stdout.decode().strip()
    except (OSError, ValueError, subprocess.SubprocessError):  # no git, or no repository
        return ""
