"""Several folds as one job, for `stack=N`."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from doa_dl.errors import UserError, WriteError, warn
from doa_dl.runs.jobs.fold_job import FoldJob
from doa_dl.runs.processes import free_cores
from doa_dl.runs.stack.fitting import fit_stack

_AUTO_SIZE = 20  # fits


@dataclass(frozen=True, eq=False)
class StackJob:
    members: Sequence[FoldJob]
    at_once: int  # stacks that share the machine

    def __call__(self) -> str | None:
        """If the stack fails, each member is fitted by itself, so that one that diverges fails alone."""
        try:
            failure = self.members[0].guarded(self._run)
        except WriteError:
            raise
        except UserError as error:  # if it is no matter of the stack, the first fold will meet it again
            failure = str(error)
        if failure:
            warn(f"a stack failed, so its folds are fitted one by one: {failure}")
        return "; ".join(dict.fromkeys(filter(None, [member() for member in self.members]))) or None

    def _run(self) -> None:
        with ExitStack() as locks:
            for member in self.members:
                locks.enter_context(member.lock())
            if waiting := [member for member in self.members if not member.is_done()]:
                first, started = waiting[0], time.perf_counter()
                first.set_up_process()
                cores = max(1, free_cores() // self.at_once)
                fits = fit_stack(first.fit, first.cases, [member.fold for member in waiting], first.run_dir, cores)
                fit_s = (time.perf_counter() - started) / len(waiting)
                for member, (model, epochs) in zip(waiting, fits, strict=True):
                    member.test_and_save(model, epochs, fit_s)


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
