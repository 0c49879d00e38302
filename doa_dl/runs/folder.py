"""A run's folder: locking it, and resuming it."""

import hashlib
import itertools
import json
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from doa_dl import __version__
from doa_dl.cohorts.member import Member
from doa_dl.errors import UserError, WriteError, prefix_errors, require
from doa_dl.files import LOCK_FILE, locked_folder, remove, write_json, write_text
from doa_dl.plain import Plain, from_plain, to_plain
from doa_dl.report.results import Results
from doa_dl.runs.finished import FORMAT_VERSION, STATE_FILE, read_run_json
from doa_dl.settings.records import result_settings, to_yaml
from doa_dl.settings.run import Settings

_MAX_DIFFERENCES = 20
Records = Sequence[Mapping[str, str]]  # as `plugin_records` gives them


@dataclass(frozen=True)
class RunState:
    """`run.json`: what a folder is a run of, and how far it got."""

    format_version: int
    id: str
    finished: bool
    settings: Plain  # those that can change a result
    data: list[dict[str, str]]  # each recording's identity
    written_by: str
    plugin_code: dict[str, str] | None
    mlflow: dict[str, str] | None = None  # the `uri` and the `run_id`
    tracking_pending: bool | None = None


class RunFolder:
    """A folder that this process alone may write. `plugins` are the records of the code that the run must keep."""

    def __init__(self, path: Path, settings: Settings, plugins: Records = ()) -> None:
        self.path, self.settings = path, settings
        self._code = {f"{part['kind']} {part['name']}": part["code_sha256"][:12] for part in plugins}
        self.resumed = (path / STATE_FILE).exists()
        self.state = RunState(FORMAT_VERSION, uuid.uuid4().hex, False, {}, [], __version__, {})
        with prefix_errors(path):
            if not self.resumed:
                others = [item for item in path.iterdir() if item.name != LOCK_FILE and item.suffix != ".partial"]
                require(not others, "is not empty, and is never overwritten: choose another output_dir")
                return
            self.state = state = from_plain(RunState, read_run_json(path / STATE_FILE))
            require(
                not state.finished or state.tracking_pending,
                "already holds a finished run, which is never overwritten: choose another output_dir",
            )
            self._require_same(
                "settings", *_comparable(result_settings(state.settings), result_settings(settings.record))
            )
            self._require_same("release", {"doa_dl": state.written_by}, {"doa_dl": __version__})
            # A plugin may be mended for as long as nothing that it computed is kept.
            if any(any(path.glob(f"**/folds/*/{name}")) for name in ("result.json", "snapshot.ckpt")):
                self._require_same("plugin code", state.plugin_code or {}, self._code)

    def begin(self, members: Sequence[Member]) -> None:
        """Record what is being run or, on resuming, make sure that it is the same."""
        data, before = [member.identity() for member in members], self.state.data
        if self.resumed:
            with prefix_errors(self.path):
                origins: tuple[str, ...] = ("amplifier", "site") if self.state.format_version > 1 else ()
                origins += ("reference_sha256",) * any("reference_sha256" in item for item in before)
                origins += ("covariates_sha256",)
                self._require_same("data", _by_recording(before, origins), _by_recording(data, origins))
        settings = result_settings(self.settings.record)
        self.update(
            format_version=FORMAT_VERSION, settings=settings, data=data, written_by=__version__, plugin_code=self._code
        )
        write_text(self.path / "config.yaml", to_yaml(self.settings.record))
        for leftover in self.path.glob(".*.partial"):
            remove(leftover)

    def update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)
        write_json(self.path / STATE_FILE, to_plain(self.state))

    @staticmethod
    def _require_same(what: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
        changed = [key for key in {**before, **now} if before.get(key) != now.get(key)]
        lines = [f"\n  {key}: was {before.get(key)}, is now {now.get(key)}" for key in changed[:_MAX_DIFFERENCES]]
        require(
            not changed,
            f"holds a run with other {what}, so it cannot be resumed. Choose another output_dir.{''.join(lines)}",
        )


def _comparable(before: Plain, now: Plain) -> tuple[Plain, Plain]:
    """A setting that the run's release did not have is no change while it is off.

    Nor is one of the label that is new or now left open, since its values are compared by themselves.
    """
    left_open = {
        key
        for key in now
        if key.startswith("label.") and (key not in before or (now[key] is None and before[key] is False))
    }
    now = {key: value for key, value in now.items() if (value or key in before) and key not in left_open}
    return {key: value for key, value in before.items() if key not in left_open}, now


def _by_recording(data: list[dict[str, str]], origins: tuple[str, ...]) -> dict[str, str]:
    def described(item: dict[str, str]) -> str:
        origin = "".join(f", {key} {item[key]}" for key in origins if key in item)
        return f"patient {item['patient']} (EEG {item['eeg_sha256'][:12]}, labels {item['labels_sha256'][:12]}{origin})"

    return {item["recording"]: described(item) for item in data}


@contextmanager
def _locked(path: Path, settings: Settings, plugins: Records) -> Iterator[RunFolder]:
    with locked_folder(path):
        yield RunFolder(path, settings, plugins)


@contextmanager
def lock_run_folder(settings: Settings, prefix: str = "", plugins: Records = ()) -> Iterator[RunFolder]:
    """Take `output_dir`. By default, that is the first unfinished or free folder named after these settings."""
    with ExitStack() as stack:
        if settings.output_dir is not None:
            yield stack.enter_context(_locked(Path(settings.output_dir).expanduser().absolute(), settings, plugins))
            return
        digest = hashlib.sha256(json.dumps([result_settings(settings.record), settings.data.path]).encode()).hexdigest()
        name = re.sub(r"[^\w.-]", "_", f"{prefix}{settings.name}-{settings.data.name}-{digest[:6]}")
        for number in itertools.count(1):
            try:
                folder = stack.enter_context(
                    _locked(Path.cwd() / "outputs" / (name + f"-{number}" * (number > 1)), settings, plugins)
                )
            except WriteError:
                raise
            except UserError:
                continue
            yield folder
            return


def fail_run(folder: RunFolder, results: Results, failures: dict[str, str]) -> NoReturn:
    """No summary is written: a mean over the folds that survived would flatter."""
    write_json(folder.path / "metrics.json", to_plain(replace(results, status="failed", failed_folds=failures)))
    listing = "".join(f"\n  {name}: {reason}" for name, reason in sorted(failures.items()))
    raise UserError(
        f"{folder.path}: {len(failures)} fits failed, so there are no scores. The same command retries them.{listing}"
    )
