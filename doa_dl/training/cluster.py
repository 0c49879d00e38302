"""Folds as the tasks of a Slurm array, through submitit."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from doa_dl.errors import UserError, first_line, import_extra, quiet_libraries
from doa_dl.settings.sections import Launcher
from doa_dl.training.jobs import FoldJob
from doa_dl.training.processes import speed_up_steps

_CLUSTERS = {"slurm": "slurm", "submitit_local": "local"}
_POLL_S = 1.0


class _Task:
    def __call__(self, job: FoldJob) -> str | None:
        quiet_libraries()
        speed_up_steps()
        try:
            return job()
        except UserError as error:
            return str(error)

    def checkpoint(self, job: FoldJob) -> Any:
        """Called on pre-emption or time-out. The fit goes on from its own last snapshot."""
        return import_extra("submitit", "slurm").helpers.DelayedSubmission(self, job)


def make_executor(launcher: Launcher, folder: Path) -> Any:
    submitit = import_extra("submitit", "slurm")
    try:
        executor = submitit.AutoExecutor(folder, _CLUSTERS[launcher.name], slurm_max_num_timeout=launcher.max_requeues)
        executor.update_parameters(
            name="doa_dl", **{key: value for key, value in (launcher.resources or {}).items() if value is not None}
        )
    except RuntimeError as error:
        raise UserError(f"launcher=slurm needs Slurm's commands on this machine: {first_line(error)}") from error
    except (NameError, ValueError, AssertionError) as error:
        raise UserError(f"the settings of launcher.resources do not fit: {first_line(error)}") from error
    return executor


def run_on_cluster(executor: Any, jobs: Sequence[FoldJob]) -> Iterator[tuple[FoldJob, str | None]]:
    """Yield each job as it ends, with the reason if it failed."""
    errors = import_extra("submitit.core.utils", "slurm")
    try:
        waiting = list(zip(executor.map_array(_Task(), jobs), jobs, strict=True)) if jobs else []
    except errors.FailedJobError as error:
        raise UserError(f"Slurm refused the folds: {first_line(error)}") from error
    try:
        while waiting:
            time.sleep(_POLL_S)
            for task, job in [pair for pair in waiting if pair[0].done()]:
                waiting.remove((task, job))
                try:
                    yield job, task.result()
                except errors.UncompletedJobError:
                    yield job, f"its task {task.job_id} died; see {task.paths.stderr}"
    finally:
        for task, _ in waiting:
            task.cancel(check=False)
