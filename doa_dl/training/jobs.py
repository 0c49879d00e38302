"""A fold, or a stack of them, from start to finish in whichever process. It leaves files and touches nothing else."""

import io
import json
import time
import traceback
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import torch

from doa_dl.data.cases import Case
from doa_dl.data.folds import Fold
from doa_dl.errors import DivergedError, UserError, WriteError, first_line, warn
from doa_dl.files import remove, write_bytes, write_json, write_text
from doa_dl.locations import CURVES_FILE
from doa_dl.models.trained import TrainedModel
from doa_dl.plain import Plain, from_plain, to_plain
from doa_dl.plugins.loading import load_plugins, plugin_failure
from doa_dl.settings.run import Fit
from doa_dl.settings.usage import Usage, recorded_usage
from doa_dl.training.fitting import Fitted, fit_fold, fit_stack, score_fold
from doa_dl.training.processes import free_cores
from doa_dl.training.ranks import run_on_ranks

_DIVERGED = "diverged.txt"


@dataclass(frozen=True)
class FitResult:
    """`result.json`."""

    epochs: list[dict[str, float]]
    findings: Plain
    bis_missing: list[list[int]]  # for each test recording, as `where_bis_is_missing` gives it
    fit_s: float
    predict_s: float
    test_scores: dict[str, float] | None = None  # as `PatientPk` logged them
    cautions: list[str] | None = None
    used_settings: list[str] | None = None


@dataclass(frozen=True, eq=False)
class FoldJob:
    fit: Fit
    cases: Sequence[Case]
    fold: Fold
    run_dir: Path
    scoring: str = "common"
    ranks: int = 1
    backend: str = "gloo"
    plugins: Sequence[str] = ()

    @property
    def folder(self) -> Path:
        return self.run_dir / "folds" / self.fold.name

    def is_done(self) -> bool:
        try:
            self.result(), self.points()
            with zipfile.ZipFile(self.folder / "model.ckpt") as archive:
                return archive.testzip() is None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return False

    def result(self) -> FitResult:
        return from_plain(FitResult, json.loads((self.folder / "result.json").read_bytes()))

    def points(self) -> list[pd.DataFrame]:
        with np.load(self.folder / "points.npz") as stored:
            tables = [pd.DataFrame(stored[str(place)]) for place in range(len(self._test_cases()))]
        return [
            pd.concat([pd.DataFrame({"patient": case.patient, "recording": case.name}, table.index), table], axis=1)
            for case, table in zip(self._test_cases(), tables, strict=True)
        ]

    def __call__(self) -> str | None:
        """Return why the fold failed, if it did. A mistake that every fold would meet is raised instead."""
        return self.guarded(self._finish)

    def lock(self) -> filelock.BaseFileLock:
        """A cluster's task outlives a killed parent, and may still be at work when the run is resumed."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(self.folder / ".lock")

    def diverged(self) -> bool:
        """Whether its last try did. That is a verdict on its settings, as no other failure is."""
        return (self.folder / _DIVERGED).exists()

    def _finish(self) -> None:
        with self.lock():
            remove(self.folder / _DIVERGED)
            try:
                if not self.is_done():
                    self._run_on_all_ranks()
            except DivergedError as error:
                write_text(self.folder / _DIVERGED, f"{error}\n")
                raise
            for pattern in ("snapshot.ckpt", "stack*.ckpt", CURVES_FILE, ".*.partial"):
                for leftover in self.folder.glob(pattern):
                    remove(leftover)

    def guarded(self, work: Callable[[], None]) -> str | None:
        """Do `work`, and turn a failure of this fold alone into its reason."""
        try:
            work()
        except DivergedError as error:
            return str(error)
        except UserError:
            raise
        except OSError as error:
            raise WriteError(f"{error.filename or self.folder}: {error.strerror or first_line(error)}") from error
        except Exception as error:  # the other folds may still be worth having
            write_text(self.folder / "traceback.txt", traceback.format_exc())
            cause = plugin_failure(error) or f"{type(error).__name__}: {first_line(error)}"
            return f"{cause} (see {self.folder / 'traceback.txt'})"
        return None

    def _test_cases(self) -> list[Case]:
        tested = set(self.fold.test)
        return [case for case in self.cases if case.patient in tested and case.labelled]

    def _run_on_all_ranks(self) -> None:
        if self.ranks > 1:
            run_on_ranks(self._run, self.ranks, self.backend)
        else:
            self._run()

    def set_up_process(self) -> None:
        load_plugins(self.plugins)
        torch.set_num_threads(self.fit.threads)

    def _run(self) -> None:
        self.set_up_process()
        started = time.perf_counter()
        with recorded_usage() as usage:
            fitted = fit_fold(self.fit, self.cases, self.fold, self.run_dir)
        if self.ranks == 1 or not torch.distributed.get_rank():
            self.test_and_save(fitted, time.perf_counter() - started, usage)

    def test_and_save(self, fitted: Fitted, fit_s: float, usage: Usage) -> None:
        """`result.json` is written last, so a fold that has it is whole."""
        started = time.perf_counter()
        tested, scores = score_fold(fitted, self.scoring)
        network = fitted.network
        result = FitResult(
            epochs=fitted.epochs,
            findings=network.findings,
            bis_missing=[paired.bis_missing for paired in tested],
            fit_s=fit_s,
            predict_s=time.perf_counter() - started,
            test_scores=scores,
            cautions=network.fit_cautions,
            used_settings=sorted(usage.used),
        )
        TrainedModel(network).save(self.folder / "model.ckpt")
        tables = {str(place): paired.points.iloc[:, 2:].to_records(index=False) for place, paired in enumerate(tested)}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **tables)
        write_bytes(self.folder / "points.npz", buffer.getvalue())
        write_json(self.folder / "result.json", to_plain(result))


@dataclass(frozen=True, eq=False)
class StackJob:
    """Several folds as one job. All of them are fitted even if some are done, or the others would end otherwise."""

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
            waiting = [member for member in self.members if not member.is_done()]
            if not waiting:
                return
            first = self.members[0]
            first.set_up_process()
            folds = [member.fold for member in self.members]
            started = time.perf_counter()
            with recorded_usage() as usage:
                fits = fit_stack(first.fit, first.cases, folds, first.run_dir, max(1, free_cores() // self.at_once))
            fit_s = (time.perf_counter() - started) / len(folds)
            for member, fitted in zip(self.members, fits, strict=True):
                if member in waiting:
                    member.test_and_save(fitted, fit_s, usage)
