"""Each result stays with its patient: its name, its folder's lock, and what a stopped run leaves."""

import os
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from doa_dl.files import locked_folder
from doa_dl.runs import summarise
from doa_dl.study import output
from doa_dl.study.naming import stems_for
from tests.helpers import STORED, noise_uv, one_message, write_table

MODEL = STORED / "v1/spectral_entropy.onnx"
LONG = "theatre 4 of the university hospital, sevoflurane arm, second visit, patient "
pytestmark = pytest.mark.filterwarnings("ignore")
TITLES = st.lists(st.text("aAkKß.ि_ /😀患", min_size=1, max_size=4) | st.text(max_size=90), unique=True, max_size=8)


@settings(derandomize=True, deadline=None)
@given(TITLES, TITLES)
def test_names_are_safe_and_distinct_and_never_pass_to_another_recording(first, added):
    before = stems_for({title: title for title in first}, {}, ())
    both = {title: title for title in first + added}
    for after in (stems_for(both, before, ()), stems_for(both, {}, ())):
        assert len({unicodedata.normalize("NFC", stem).casefold() for stem in after.values()}) == len(both)
        assert all(len(stem.encode()) <= 200 and not set(stem) & set('/\\:*?"<>|') for stem in after.values())
        assert all(before.get(title) == stem for title, stem in after.items() if stem in before.values())
    assert stems_for(both, before, ()).items() >= before.items()


def test_a_plain_name_is_kept_in_any_script():
    titles = ["p01", "कमल", "किमल", "患者 1"]
    assert list(stems_for({title: title for title in titles}, {}, ()).values()) == ["p01", "कमल", "किमल", "患者_1"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "eeg").mkdir()
    for number in (2, 3):
        write_table(tmp_path / "eeg" / f"{LONG}{number}.csv", noise_uv(10 * number))
    return tmp_path / "eeg"


def tables_in(out):
    return {path.name: path.read_text() for path in out.glob("*.csv")}


def test_tables_keep_their_patients_and_none_is_stale(cli, folder, tmp_path):
    words = "predict", MODEL, folder, "--out", (out := tmp_path / "out"), "--jobs", 1
    cli(*words)
    first = tables_in(out)
    write_table(folder / f"{LONG}1.csv", noise_uv(15))
    assert "1 table written, and 2 skipped" in cli(*words)[1]
    assert tables_in(out).items() > first.items()

    (folder / f"{LONG}1.csv").unlink()
    (out / min(first)).write_text("cut short")
    (out / ".a.csv.0123abcd.partial").write_text("left by a kill")
    assert "1 table written, and 1 skipped" in cli(*words)[1]
    assert tables_in(out) == first
    assert [path.name for path in out.glob(".*")] == [".doa_dl.json"]

    path = folder / f"{LONG}2.csv"
    before = path.stat()
    path.write_text(path.read_text().replace("5\n", "6\n"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "1 table written, and 1 skipped" in cli(*words)[1]


def test_two_folders_share_a_results_folder_even_when_they_are_moved(cli, tmp_path):
    for name, seconds in (("a", 20), ("b", 30)):
        (tmp_path / name).mkdir()
        write_table(tmp_path / name / "p1.csv", noise_uv(seconds))
        assert cli("predict", MODEL, tmp_path / name, "--out", tmp_path / "out", "--jobs", 1)[0] == 0
        (tmp_path / name).rename(tmp_path / f"archived {name}")
    tables = tables_in(tmp_path / "out")
    assert len(set(tables.values())) == 2
    assert "1 skipped" in cli("predict", MODEL, tmp_path / "archived a", "--out", tmp_path / "out")[1]
    assert tables_in(tmp_path / "out") == tables


@pytest.mark.parametrize("command", [("predict", MODEL), ("summarise",)])
def test_a_folder_that_another_process_writes_is_refused(cli, folder, tmp_path, command):
    with locked_folder(tmp_path / "out"):
        assert "another process" in one_message(cli(*command, folder, "--out", tmp_path / "out"))


def test_an_interrupted_summary_leaves_the_old_one_whole_or_no_report(folder, tmp_path, monkeypatch):
    def contents():
        return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    def interrupt(*_):
        raise KeyboardInterrupt

    out = summarise(folder, tmp_path / "out").path
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(output.Output, "publish", interrupt)
        with pytest.raises(KeyboardInterrupt):
            summarise(folder, out, to=15)
    assert contents() == before
    monkeypatch.setattr(output, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        summarise(folder, out, to=15)
    assert [path.name for path in contents()] == [".doa_dl.json"]
