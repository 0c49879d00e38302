"""MLflow: one parent run, and a child for each fit.

Only the run's own process writes, and only what is already in the run's folder. So every call can be repeated, a fit
on any machine shows as it runs, and a store that cannot be reached costs no training.
"""

import hashlib
import json
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from doa_dl.data.folds import Fold
from doa_dl.errors import first_line, warn
from doa_dl.locations import CURVES_FILE, RUN_FILES
from doa_dl.mlflow_store import connect, experiment_id_of, store_uri, without_password
from doa_dl.report.results import Results
from doa_dl.runs.folder import RunFolder
from doa_dl.runs.tracking.entities import Point, fold_points, log_datasets, log_values, run_points
from doa_dl.runs.tracking.identity import git_tags, run_name
from doa_dl.runs.tracking.mlflow_model import log_model
from doa_dl.training.jobs import FoldJob

_PAUSE_AFTER_FAILURE_S = 60
_POLL_S, _LONGEST_POLL_S = 0.5, 10
_BUSY_SHARE = 0.03  # of a core, that sending curves may take from the training


class Tracker:
    """As a context, it opens the run's record, and ends it as failed or killed if the block fails.

    An evaluation has no `folds`.
    """

    def __init__(self, folder: RunFolder, folds: Sequence[Fold] = ()) -> None:
        self._fits = bool(folds)
        self._folder, self._settings = folder, folder.settings.tracking
        self._running = {fold.name: fold for fold in folds}  # or yet to run
        self.uri = store_uri(self._settings.uri)
        self._client: Any = None
        self._parent: Any = None
        self._children: dict[str, Any] = {}  # those that this process has opened, and not ended
        self._epochs_sent: dict[str, int] = {}
        self._queue: list[Callable[[], None]] = []
        self._lock = threading.Lock()
        self._failed_at = -math.inf
        self.problem: str | None = None

    def __enter__(self) -> "Tracker":
        self._attempt(self._open_parent)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        if error is not None:
            self._end(None, "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")

    @contextmanager
    def following(self) -> Iterator[None]:
        """Send each fit's curves as they grow, until the block ends."""
        done = threading.Event()

        def follow() -> None:
            sending_s = 0.0
            while self._settings.enabled and not done.wait(min(_POLL_S + sending_s / _BUSY_SHARE, _LONGEST_POLL_S)):
                started = time.thread_time()
                self._attempt(self._send_new_epochs, keep=False)
                sending_s = time.thread_time() - started

        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def log_fold(self, job: FoldJob, results: Results, failure: str | None) -> None:
        self._attempt(lambda: self._close_child(job, results, failure))

    def finish(self, results: Results) -> bool:
        """Return whether everything has reached the store."""
        self._end(results, "FINISHED")
        return not self._queue

    def _end(self, results: Results | None, status: str) -> None:
        self._failed_at = -math.inf
        self._attempt(lambda: self._close_parent(results, status))

    def _attempt(self, action: Callable[[], None], keep: bool = True) -> None:
        """Do what is waiting, then `action`. If the store fails, it waits too, unless it is not worth keeping."""
        if not self._settings.enabled:
            return
        with self._lock:
            self._queue += [action] * keep
            if time.monotonic() - self._failed_at < _PAUSE_AFTER_FAILURE_S:
                return
            try:
                while self._queue:
                    self._queue[0]()
                    self._queue.pop(0)
                if not keep:
                    action()
            except Exception as error:  # whatever the store does, training goes on
                if self.problem is None:
                    self.problem = without_password(first_line(error))
                    warn(f"MLflow at {without_password(self.uri)} failed ({self.problem}); the run goes on without it")
                self._failed_at = time.monotonic()

    def _find_or_create(self, experiment_id: str, key: str, name: str, tags: dict[str, str]) -> Any:
        # By tag, not by a stored id: a kill can fall between creating a run and noting its id.
        found = self._client.search_runs([experiment_id], f"tags.`doa_dl.key` = '{key}'", max_results=1)
        return (
            found[0]
            if found
            else self._client.create_run(experiment_id, tags={"doa_dl.key": key, **tags}, run_name=name)
        ).info

    def _open_parent(self) -> None:
        self._client = connect(self.uri)
        settings, state = self._folder.settings, self._folder.state
        experiment_id = experiment_id_of(self._client, self.uri, self._settings.experiment)
        tags = {"data": settings.data.name, "doa_dl.version": state.written_by, **git_tags()}
        tags["doa_dl.command"] = "train" if self._fits else "evaluate"
        name = "evaluate " * (not self._fits) + run_name(settings)
        self._parent = self._find_or_create(experiment_id, state.id, name, tags)
        self._client.update_run(self._parent.run_id, "RUNNING")
        digest = hashlib.sha256(json.dumps(state.data).encode()).hexdigest()
        self._log(self._parent, {**state.settings, "data.sha256": digest}, [])
        log_datasets(
            self._client, self._parent.run_id, settings.data, {"training" if self._fits else "testing": state.data}
        )
        for artifact in ("config.yaml", "run.json"):
            self._client.log_artifact(self._parent.run_id, str(self._folder.path / artifact))
        self._folder.update(mlflow={"uri": without_password(self.uri), "run_id": self._parent.run_id})

    def _child(self, name: str) -> Any:
        if name not in self._children:
            state, fold = self._folder.state, self._running[name]
            tags = {"mlflow.parentRunId": self._parent.run_id}
            child = self._find_or_create(self._parent.experiment_id, f"{state.id}/{name}", name, tags)
            if child.status != "FINISHED":
                self._client.update_run(child.run_id, "RUNNING")
                self._log(
                    child,
                    {"seed": fold.seed, "test": ", ".join(fold.test), "validation": ", ".join(fold.validation)},
                    [],
                )
                sides = {"training": set(fold.train), "validation": set(fold.validation), "testing": set(fold.test)}
                recordings = {side: [item for item in state.data if item["patient"] in sides[side]] for side in sides}
                log_datasets(self._client, child.run_id, self._folder.settings.data, recordings)
            self._children[name] = child
        return self._children[name]

    def _send_epochs(self, name: str, epochs: Sequence[Mapping[str, float]]) -> None:
        sent = self._epochs_sent.get(name, 0)
        if new := list(enumerate(epochs))[sent:]:
            self._log(
                self._child(name), {}, [(key, value, step) for step, epoch in new for key, value in epoch.items()]
            )
            self._epochs_sent[name] = len(epochs)

    def _send_new_epochs(self) -> None:
        for name in self._running:
            try:
                *whole_lines, _ = (self._folder.path / "folds" / name / CURVES_FILE).read_bytes().split(b"\n")
                epochs = [json.loads(line) for line in whole_lines]
            except (OSError, ValueError):  # not begun, just ended, or being rewritten
                continue
            self._send_epochs(name, epochs)

    def _close_child(self, job: FoldJob, results: Results, failure: str | None) -> None:
        child = self._child(name := job.fold.name)
        if child.status != "FINISHED":
            if failure:
                self._client.set_tag(child.run_id, "failure", failure)
            else:
                result = job.result()
                self._send_epochs(name, result.epochs)
                self._log(child, {}, [(key, value, 0) for key, value in (result.test_scores or {}).items()])
                chosen = next((choice.chosen for choice in results.choices if choice.fold == name), {})
                self._log(child, chosen, fold_points(job.points(), results.rules))
            self._client.set_terminated(child.run_id, "FAILED" if failure else "FINISHED")
        del self._children[name], self._running[name]

    def _close_parent(self, results: Results | None, status: str) -> None:
        for child in self._children.values():  # cut off along with the run
            self._client.set_terminated(child.run_id, status)
        self._log(self._parent, {}, run_points(results) if results else [])
        for artifact in RUN_FILES:
            if (self._folder.path / artifact).exists():
                self._client.log_artifact(self._parent.run_id, str(self._folder.path / artifact))
        if results and self._fits and not self._folder.settings.method.pretrains_alone:
            log_model(self._client, self._parent, self._folder.path / "model.ckpt", self._settings.register_as)
        self._client.set_terminated(self._parent.run_id, status)

    def _log(self, run: Any, params: Mapping[str, Any], points: Iterable[Point]) -> None:
        log_values(self._client, run.run_id, params, points, self._parent.start_time)
