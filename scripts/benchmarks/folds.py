"""SDAE-LSTM's folds and repeats as stacks in two jobs, beside one fold after another in a default Lightning Trainer.

    python -m scripts.benchmarks.folds DATA_DIR [OVERRIDE...]

Both fit the same model on the same crops from cached features, and both may use two cores. Our time includes starting
the workers. It also counts the operator calls of one step.
"""

import contextlib
import io
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint

from doa_dl.cohorts.opening import open_cohort
from doa_dl.data.datamodule import EegDataModule
from doa_dl.data.folds import split_patients
from doa_dl.data.points import concatenate_points
from doa_dl.data.preparation import Preparation, prepare_cases
from doa_dl.errors import quiet_libraries
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import score_points
from doa_dl.progress import SILENT
from doa_dl.settings.composition import compose
from doa_dl.training.jobs import FoldJob
from doa_dl.training.runner import Runner
from doa_dl.training.stack.data import StackData
from doa_dl.training.stack.module import Stack
from doa_dl.training.start import starting_model
from doa_dl.training.trainer import make_trainer
from doa_dl.training.workers import Workers

MEMBERS = 16


def default_trainer(settings, callbacks, loggers, **fixed):
    # Without the run's snapshots, in whose place Lightning puts its own checkpoints.
    kept = [callback for callback in callbacks if not isinstance(callback, Checkpoint)]
    return Trainer(max_epochs=settings.get("max_epochs"), callbacks=kept)


def cross_validate(settings, cases, jobs):
    folds = split_patients(settings.cv, [case.patient for case in cases], 0)[:-1]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        work = [FoldJob(settings.fit, cases, fold, Path(folder)) for fold in folds]
        started = time.perf_counter()
        with Workers(jobs, settings.fit.threads) as workers:
            runner = Runner(settings.launcher, MEMBERS if jobs > 1 else None, workers, Path(folder), SILENT)
            failures = [failure for _, failure in runner.run(work, "folds") if failure]
        elapsed_s = time.perf_counter() - started
        if failures:
            sys.exit(failures[0])
        points = concatenate_points([table for job in work for table in job.points()])
        mae = score_points(points, Rules(has_states=True)).summary["mae"].mean
    print(
        f"{'default Trainer' if jobs == 1 else f'stack={MEMBERS} jobs={jobs}'}: {elapsed_s:.0f} s, MAE {mae:.3f}",
        flush=True,
    )
    return elapsed_s


class CountCalls(Callback):
    """Profiles one whole step of each stage: from its batch to its optimiser's step."""

    def __init__(self):
        self.calls, self.profile = {}, None

    def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
        if batch_idx == 1:
            self.profile = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]).__enter__()
        elif batch_idx == 2:
            self.profile.__exit__(None, None, None)
            self.calls[model.stage.name] = sum(event.name.startswith("aten::") for event in self.profile.events())


def count_calls(settings, cases):
    fit = settings.changed(loader=settings.record["loader"] | {"steps_per_epoch": 4}).fit
    folds = split_patients(settings.cv, [case.patient for case in cases], 0)[:MEMBERS]
    alone, stacked, trainer = CountCalls(), CountCalls(), fit.trainer | {"max_epochs": 10}
    make_trainer(trainer, [alone]).fit(starting_model(fit), EegDataModule(cases, folds[0], fit.recipe))
    make_trainer(trainer, [stacked]).fit(Stack(partial(starting_model, fit)), StackData(cases, folds, fit.recipe))
    for stage, calls in stacked.calls.items():
        separate = MEMBERS * alone.calls[stage]
        print(
            f"{stage}: {calls} operator calls beside {separate} in {MEMBERS} separate steps, 1/{separate / calls:.1f}"
        )


if __name__ == "__main__":
    quiet_libraries()
    settings = compose(["data=ntuh", f"data.path={sys.argv[1]}", "cv.repeats=2", *sys.argv[2:]])
    with tempfile.TemporaryDirectory() as cache:
        cases = prepare_cases(open_cohort(settings.data), Preparation.of(settings.changed(cache_dir=cache))).cases
        count_calls(settings, cases)
        with mock.patch("doa_dl.training.fitting.make_trainer", default_trainer):
            theirs_s = cross_validate(settings.changed(threads=2), cases, jobs=1)
        print(f"{theirs_s / cross_validate(settings, cases, jobs=2):.1f} times as fast")
