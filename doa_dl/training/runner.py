"""Running a run's fits where its settings say, alone or in stacks, and skipping those that are done."""

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.files import write_text
from doa_dl.progress import Progress
from doa_dl.settings.sections import Launcher
from doa_dl.training.cluster import make_executor, run_on_cluster
from doa_dl.training.jobs import FoldJob, StackJob
from doa_dl.training.workers import Workers

_WORTH_STACKING = 8  # fits
_AUTO_SIZE = 20  # fits
Ending = Iterator[tuple[FoldJob, str | None]]  # each job as it ends, with the reason if it failed


class Runner:
    """`stack` is how many fits may share one model, or `auto`."""

    def __init__(
        self, launcher: Launcher, stack: int | str | None, workers: Workers, run_dir: Path, progress: Progress
    ) -> None:
        self._stack = stack
        self._run_dir = run_dir
        self._progress = progress
        self._at_once = workers.count if launcher.is_local else 1
        self._gpus = min(self._at_once, len(workers.gpus))
        self._run: Callable[..., Any] = workers.run
        if not launcher.is_local:
            self._run = partial(run_on_cluster, make_executor(launcher, run_dir / "slurm"))

    def run(self, jobs: Sequence[FoldJob], phase: str) -> Ending:
        """Yield each job as it ends. Those that were done before come first."""
        done = dict.fromkeys(job for job in jobs if job.is_done())
        if done:
            self._progress.say(f"resuming: {len(done)} of {len(jobs)} fits are already done")
        waiting = [job for job in jobs if job not in done]
        is_stacked = isinstance(self._stack, int) or (self._stack and len(jobs) >= _WORTH_STACKING)
        ending = self._run_stacked(jobs, set(waiting)) if is_stacked else self._run(waiting)
        return self._progress.track(chain(done.items(), ending), phase, len(jobs))

    def _run_stacked(self, jobs: Sequence[FoldJob], waiting: set[FoldJob]) -> Ending:
        stacks = [[jobs[place] for place in places] for places in self._lasting_cut(jobs)]
        stacks = [members for members in stacks if waiting.intersection(members)]
        at_once = min(self._at_once, len(stacks))
        for stack, failure in self._run([StackJob(members, at_once) for members in stacks]):
            for member in stack.members:
                if member in waiting:
                    yield member, None if member.is_done() else failure

    def _lasting_cut(self, jobs: Sequence[FoldJob]) -> list[list[int]]:
        """A member's noise depends on its stack. So the cut is stored, and holds when the run is resumed."""
        names = " ".join(job.folder.relative_to(self._run_dir).as_posix() for job in jobs)
        path = self._run_dir / "folds" / f".stacks.{zlib.crc32(f'{names} {self._stack}'.encode()):08x}.json"
        with suppress(OSError, ValueError):
            return json.loads(path.read_bytes())
        cut = self._cut(jobs)
        path.parent.mkdir(exist_ok=True)
        write_text(path, json.dumps(cut))
        return cut

    def _cut(self, jobs: Sequence[FoldJob]) -> list[list[int]]:
        """Share the jobs, by their places, among stacks of even sizes.

        Stacks of a given size keep every worker busy. With `auto` that holds for GPUs alone, since on a CPU one stack
        spreads over the cores by itself.
        """
        alike: dict[int, list[int]] = defaultdict(list)  # a search gives the folds different settings
        for place, job in enumerate(jobs):
            alike[id(job.fit)].append(place)
        if isinstance(self._stack, int):
            size, workers = self._stack, self._at_once
        else:
            size, workers = _AUTO_SIZE, max(1, self._gpus)
        workers_each = math.ceil(workers / len(alike))
        cut = []
        for places in alike.values():
            rounds = math.ceil(len(places) / size / workers_each)
            count = min(len(places), rounds * workers_each)
            cut += [part.tolist() for part in np.array_split(places, count)]
        return cut
