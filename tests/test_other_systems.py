"""Imitations of what Windows does differently. None of these has run there."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

from doa_dl import files
from doa_dl.errors import UserError
from doa_dl.runs import folder, train
from doa_dl.settings.composition import compose
from doa_dl.training import processes, workers
from tests.helpers import BRIEF


def is_open(path):
    descriptors = Path("/dev/fd").iterdir()
    return any(os.path.realpath(descriptor) == os.path.realpath(path) for descriptor in list(descriptors))


@pytest.fixture
def as_on_windows(monkeypatch):
    """A file that is open can be neither deleted, moved nor replaced. Each wait is noted."""
    waits = []

    def guarded(change):
        def changed(*paths, **options):
            if any(map(is_open, paths)):
                raise PermissionError(13, "The process cannot access the file")
            return change(*paths, **options)

        return changed

    for name in ("unlink", "replace"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=waits.append))
    return waits


def test_a_whole_run_never_replaces_or_deletes_a_file_that_it_has_open(as_on_windows, simulated):
    run = train([*BRIEF, "snapshot_s=0", "cv=kfold", "cv.folds=2"], simulated)
    assert as_on_windows == []
    assert not list(run.path.rglob("snapshot*"))


def test_a_run_that_never_began_leaves_nothing(as_on_windows, tmp_path):
    with pytest.raises(LookupError), folder.lock_run_folder(compose([f"output_dir={tmp_path}/run"])):
        raise LookupError
    assert (as_on_windows, list(tmp_path.iterdir())) == ([], [])


def test_a_file_that_another_program_has_open_is_waited_for_and_never_lost(as_on_windows, tmp_path):
    (path := tmp_path / "index.csv").write_text("old")
    with path.open(), pytest.raises(UserError, match=r"index\.csv: cannot be written"):
        files.write_text(path, "new")
    assert (path.read_text(), len(list(tmp_path.iterdir()))) == ("old", 1)
    with path.open() as reader:
        files.time.sleep = lambda _: reader.close()
        files.write_text(path, "new")
    assert path.read_text() == "new"


def test_ctrl_break_ends_a_session_as_ctrl_c_does(monkeypatch):
    handlers = {}
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    processes.end_on_any_stop_signal()
    assert handlers == dict.fromkeys((signal.SIGINT, signal.SIGTERM, 21), signal.default_int_handler)


def test_workers_are_spawned_and_no_more_than_windows_allows(monkeypatch):
    monkeypatch.undo()  # the tests' own forked workers
    pools = []
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda size, context, *_: pools.append((size, context._name)))
    workers.Workers(128, 1)
    assert pools == [(61, "spawn")]


def test_a_path_with_a_drive_and_backslashes_is_an_override_like_any_other():
    path = r"C:\Users\Zoë\new (2)\table" + "\\"
    settings = compose(["data=cohort", f"data.path={path}", f"output_dir={path}", f"plugins=[{path}lab.py]"])
    assert (settings.data.path, settings.output_dir, settings.plugins) == (path, path, (f"{path}lab.py",))
