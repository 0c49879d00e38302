"""Running a run's fits where its settings say, and skipping those that are done."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.progress import Progress
from doa_dl.settings.sections import Launcher
from doa_dl.training.cluster import make_executor, run_on_cluster
from doa_dl.training.jobs import FoldJob, StackJob
from doa_dl.training.workers import Workers

_WORTH_STACKING = 8  # fits
_AUTO_SIZE = 20  # fits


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


def run_stacked(
    run: Callable[..., Any], plan: Sequence[FoldJob], size: int | None, workers: int, waiting: Sequence[FoldJob]
) -> Iterator[tuple[FoldJob, str | None]]:
    """`run` the `waiting` jobs in stacks of at most `size`. They are cut from the whole `plan`, so that they resume.

    Without a `size` the cut does not follow the number of `workers` either, since it changes a member's rounding.
    """
    alike: dict[int, list[FoldJob]] = defaultdict(list)  # a search gives the folds different settings
    for job in plan:
        alike[id(job.fit)].append(job)
    shares, wanted, groups = math.ceil(workers / len(alike)) if size else 1, set(waiting), []
    for jobs in alike.values():
        count = min(len(jobs), shares * math.ceil(len(jobs) / (size or _AUTO_SIZE) / shares))
        groups += [
            [jobs[place] for place in places if jobs[place] in wanted]
            for places in np.array_split(range(len(jobs)), count)
        ]
    groups = [members for members in groups if members]
    for stack, failure in run([StackJob(members, min(workers, len(groups))) for members in groups]):
        yield from ((member, None if member.is_done() else failure) for member in stack.members)
