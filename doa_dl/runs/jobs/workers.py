"""Running jobs in this process, or in `jobs=N` others."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

import torch

from doa_dl.errors import UserError, quiet_libraries
from doa_dl.plugins.loading import load_plugins
from doa_dl.runs.jobs.fold_job import FoldJob
from doa_dl.runs.processes import LARGEST_POOL_ON_WINDOWS, die_with_parent, speed_up_steps

# Not forked: CUDA and OpenMP do not survive a fork.
_CONTEXT = multiprocessing.get_context("spawn")


def _start_worker(threads: int, started: Any, gpus: list[str]) -> None:
    die_with_parent()
    quiet_libraries()
    speed_up_steps()
    torch.set_num_threads(threads)
    with started.get_lock():
        number, started.value = started.value, started.value + 1
    if gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus[number % len(gpus)]


def _with_plugins(plugins: Sequence[str], function: Callable[[Any], Any], item: Any) -> Any:
    # Not when the worker starts, where a failure would only show as a broken pool.
    load_plugins(plugins)
    return function(item)


def visible_gpus() -> list[str]:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = torch.cuda.device_count()
    return listed.split(",")[:count] if listed else [str(number) for number in range(count)]


class Workers:
    def __init__(self, jobs: int, threads: int, one_gpu_each: bool = True, plugins: Sequence[str] = ()) -> None:
        self.count, self._threads, self._one_gpu_each, self._plugins = jobs, threads, one_gpu_each, plugins
        self._pool = self._new_pool(jobs) if jobs > 1 else None

    def _new_pool(self, size: int) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            min(size, LARGEST_POOL_ON_WINDOWS) if sys.platform == "win32" else size,
            _CONTEXT,
            _start_worker,
            (self._threads, _CONTEXT.Value("i", 0), visible_gpus() if self._one_gpu_each else []),
        )

    def __enter__(self) -> "Workers":
        self._callers_threads = torch.get_num_threads()
        torch.set_num_threads(self._threads)
        return self

    def __exit__(self, *_: object) -> None:
        torch.set_num_threads(self._callers_threads)
        if self._pool is not None:
            # Whatever still runs is no longer wanted, and all writes are atomic.
            processes = list((self._pool._processes or {}).values())
            self._pool.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                process.kill()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        try:
            if self._pool is None:
                yield from map(function, items)
            else:
                yield from self._pool.map(partial(_with_plugins, self._plugins, function), items)
        except BrokenProcessPool as error:
            raise UserError(
                "a worker died while reading the recordings, perhaps for lack of memory: lower jobs"
            ) from error

    def run(self, jobs: Sequence[FoldJob]) -> Iterator[tuple[FoldJob, str | None]]:
        """Yield each job as it ends, with the reason if it failed."""
        if self._pool is None:
            yield from ((job, job()) for job in jobs)
            return
        futures = {self._pool.submit(job): job for job in jobs}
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
                yield job, self._pool.submit(job).result()
            except BrokenProcessPool:
                broken = True
                yield job, "its process died, perhaps for lack of memory"
