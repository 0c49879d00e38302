import os

import numpy as np

from doa_dl.recordings import neighbours
from doa_dl.recordings.neighbours import files_starting_with


def test_a_folder_is_not_listed_again_for_each_recording(cli, tmp_path, monkeypatch):
    for number in range(60):
        np.savez(tmp_path / f"p{number}.npz", eeg_uv=np.random.default_rng(number).normal(0, 20, 640), sfreq=128)
        (tmp_path / f"p{number}_events.csv").write_text("time_s,event\n1,LOC\n")
    listings, listdir = [], os.listdir
    monkeypatch.setattr(neighbours, "_FINE_TICK_S", 0)
    monkeypatch.setattr(neighbours, "_COARSE_TICK_S", 0)
    monkeypatch.setattr(os, "listdir", lambda path: listings.append(path) or listdir(path))
    assert cli("inspect", tmp_path)[1].startswith(f"{tmp_path}: 60 recordings of 60 patients")
    assert listings.count(tmp_path) < 10


def test_a_file_is_found_as_soon_as_it_is_there(tmp_path):
    for number in range(300):
        (tmp_path / f"P{number}.edf").touch()
        assert len(files_starting_with(tmp_path, "p")) == number + 1
