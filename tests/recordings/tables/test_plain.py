import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from doa_dl.errors import UserError
from doa_dl.recordings import read_recording
from doa_dl.recordings.tables import columns, plain
from doa_dl.recordings.timing import regular
from tests.helpers import noise_uv

ODD_LINES = [
    "",
    ",",
    "nan,nan",
    "# note",
    "time_s,eeg_uv",
    "{t},",
    "{t}",
    "{t},1,2",
    "{t},True",
    "{t},1\0",
    '{t},"3"',
    "{t},inf",
]


def outcome(path):
    try:
        recording = read_recording(path, sfreq=128)
    except UserError as error:
        return str(error)
    return recording.content_hash(), recording.notes


@given(
    st.dictionaries(st.integers(0, 599), st.sampled_from(ODD_LINES), max_size=2), st.booleans(), st.sampled_from("\n\r")
)
@example({599: ""}, True, "\n")
@example({249: "", 250: ""}, True, "\n")
@example({300: ""}, False, "\n")
def test_the_quick_way_gives_what_the_careful_one_gives(tmp_path_factory, odd, timed, ending):
    lines = [f"{at / 128},{value!r}" for at, value in enumerate((noise_uv(600 / 128) / 3).tolist())]
    lines = ["time_s,eeg_uv", *(odd[at].format(t=at / 128) if at in odd else line for at, line in enumerate(lines))]
    path = tmp_path_factory.mktemp("plain") / "case.csv"
    path.write_bytes("".join((line if timed else line.rpartition(",")[2]) + ending for line in lines).encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plain, "_CHUNK_CELLS", 500)
        quick = outcome(path)
        patch.setattr(columns, "plain_columns", lambda *_: None)
        assert quick == outcome(path)


def test_a_plain_table_is_never_read_cell_by_cell(tmp_path, monkeypatch):
    rows = "".join(f"{at / 128};{value};{'' if at % 128 else 45}\r\n" for at, value in enumerate(noise_uv()))
    (tmp_path / "case.csv").write_text(f"# a title\r\ntime_s;eeg_uv;bis\r\n{rows}\r\n", "utf-8-sig")
    monkeypatch.delattr(columns, "_cell_by_cell")
    np.testing.assert_array_equal(read_recording(tmp_path / "case.csv").eeg_uv, noise_uv())


def test_a_long_plain_table_takes_little_more_memory_than_its_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(regular, "_MAX_POINTS", 1000)  # a fixed cost, which would hide what grows with the rows
    rows, path = 2**21, tmp_path / "case.csv"
    path.write_text("time_s,eeg_uv\n" + "".join(f"{at / 256},{at * 23 % 50}\n" for at in range(rows)))
    read_recording(path)  # so that imports are not counted
    peaks = []
    for read in (pd.read_csv, read_recording):
        tracemalloc.start()
        result = read(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]
    assert result.eeg_uv.flags.writeable


def test_a_recording_does_not_keep_a_wide_table_in_memory(tmp_path):
    rows = "".join(f"{at / 128},{value},45,90\n" for at, value in enumerate(noise_uv()))
    (tmp_path / "case.csv").write_text(f"time_s,eeg_uv,bis,sqi\n{rows}")
    assert read_recording(tmp_path / "case.csv").eeg_uv.base is None
