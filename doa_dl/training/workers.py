"""The one pool of processes: it runs work in this process, or in `jobs=N` others. It does not import torch."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, TypeVar

from doa_dl.errors import UserError, quiet_libraries
from doa_dl.plugins.loading import load_plugins
from doa_dl.training.processes import LARGEST_POOL_ON_WINDOWS, die_with_parent, speed_up_steps

Job = TypeVar("Job", bound=Callable[[], str | None])
# Not forked: CUDA and OpenMP do not survive a fork.
_CONTEXT = multiprocessing.get_context("spawn")


def _start_worker(threads: int, started: Any, gpus: Sequence[str]) -> None:
    die_with_parent()
    quiet_libraries()
    os.environ["OMP_NUM_THREADS"] = str(threads)
    _limit_torch(threads)
    with started.get_lock():
        number = started.value
        started.value += 1
    if gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus[number % len(gpus)]


def _limit_torch(threads: int) -> int:
    """Set torch's threads, if it is loaded, and return how many it had."""
    torch = sys.modules.get("torch")
    if torch is None:
        return threads
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    return before


def _with_plugins(plugins: Sequence[str], function: Callable[[Any], Any], item: Any) -> Any:
    # Not when the worker starts, where a failure would only show as a broken pool.
    load_plugins(plugins)
    return function(item)


def _run_job(job: Callable[[], str | None]) -> str | None:
    speed_up_steps()
    return job()


class Workers:
    """Use it as a context, which ends its processes.

    Args:
        jobs: How many processes work. With 1, it is this one.
        threads: For each of them.
        gpus: The cards that the processes take in turn. With none, each sees them all.
        plugins: What a process must load before it maps anything.
    """

    def __init__(self, jobs: int, threads: int, gpus: Sequence[str] = (), plugins: Sequence[str] = ()) -> None:
        self.count = jobs
        self.gpus = gpus
        self._threads = threads
        self._plugins = plugins
        self._pool = self._new_pool(jobs) if jobs > 1 else None

    def _new_pool(self, size: int) -> ProcessPoolExecutor:
        if sys.platform == "win32":
            size = min(size, LARGEST_POOL_ON_WINDOWS)
        return ProcessPoolExecutor(size, _CONTEXT, _start_worker, (self._threads, _CONTEXT.Value("i", 0), self.gpus))

    def __enter__(self) -> "Workers":
        self._callers_threads = _limit_torch(self._threads)
        return self

    def __exit__(self, *_: object) -> None:
        _limit_torch(self._callers_threads)
        if self._pool is not None:
            # Whatever still runs is no longer wanted, and all writes are atomic.
            processes = list((self._pool._processes or {}).values())
            self._pool.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                process.kill()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield the result for each of the `items`, in their order."""
        try:
            if self._pool is None:
                yield from map(function, items)
            else:
                yield from self._pool.map(partial(_with_plugins, self._plugins, function), items)
        except BrokenProcessPool as error:
            raise UserError(
                "a worker died while reading the recordings, perhaps for lack of memory: lower jobs"
            ) from error

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, str | None]]:
        """Yield each job as it ends, with the reason if it failed."""
        if self._pool is None:
            yield from ((job, job()) for job in jobs)
            return
        futures = {self._pool.submit(_run_job, job): job for job in jobs}
        orphans = []
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except BrokenProcessPool:
                orphans.append(futures[future])
        # One death breaks the whole pool. One at a time, only the job at fault fails again.
        broken = True
        for job in orphans:
            if broken:
                self._pool, broken = self._new_pool(1), False
            try:
                yield job, self._pool.submit(_run_job, job).result()
            except BrokenProcessPool:
                broken = True
                yield job, "its process died, perhaps for lack of memory"
