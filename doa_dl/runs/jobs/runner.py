"""Running a run's fits where its settings say, and skipping those that are done."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn

from doa_dl.errors import UserError
from doa_dl.files import write_json
from doa_dl.plain import to_plain
from doa_dl.progress import Progress
from doa_dl.report.results import Results
from doa_dl.runs.folder import RunFolder
from doa_dl.runs.jobs.cluster import make_executor, run_on_cluster
from doa_dl.runs.jobs.fold_job import FoldJob
from doa_dl.runs.jobs.stack_job import run_stacked
from doa_dl.runs.jobs.workers import Workers
from doa_dl.settings.sections import Launcher

_WORTH_STACKING = 8  # fits


class Runner:
    """`stack` is how many fits may share one model, or `auto`."""

    def __init__(
        self, launcher: Launcher, stack: int | str | None, workers: Workers, run_dir: Path, progress: Progress
    ) -> None:
        self._stack, self._progress = stack, progress
        self._at_once = workers.count if launcher.is_local else 1
        self._run: Callable[..., Any] = workers.run
        if not launcher.is_local:
            self._run = partial(run_on_cluster, make_executor(launcher, run_dir / "slurm"))

    def run(self, jobs: Sequence[FoldJob], phase: str) -> Iterator[tuple[FoldJob, str | None]]:
        """Yield each job as it ends, with the reason if it failed."""
        done = dict.fromkeys(job for job in jobs if job.is_done())
        if done:
            self._progress.say(f"resuming: {len(done)} of {len(jobs)} fits are already done")
        waiting = [job for job in jobs if job not in done]
        size = self._stack if isinstance(self._stack, int) else None
        is_stacked = size or (self._stack and len(jobs) >= _WORTH_STACKING)
        ending = run_stacked(self._run, jobs, size, self._at_once, waiting) if is_stacked else self._run(waiting)
        return self._progress.track(chain(done.items(), ending), phase, len(jobs))


def fail_run(folder: RunFolder, results: Results, failures: dict[str, str]) -> NoReturn:
    """No summary is written: a mean over the folds that survived would flatter."""
    write_json(folder.path / "metrics.json", to_plain(replace(results, status="failed", failed_folds=failures)))
    listing = "".join(f"\n  {name}: {reason}" for name, reason in sorted(failures.items()))
    raise UserError(
        f"{folder.path}: {len(failures)} fits failed, so there are no scores. The same command retries them.{listing}"
    )
