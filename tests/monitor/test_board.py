import numpy as np
import pytest

from doa_dl.inference.stream import Reading
from doa_dl.monitor.board import Board
from doa_dl.monitor.source import Source
from tests.devices import anaesthetic_noise, suppression_noise

CARD = {"training": {}, "label": {}, "step_s": 1, "outputs": ["index"]}


def shown_ratio(eeg_uv, sfreq, chunks):
    board = Board(CARD, Source("test", sfreq, iter(())), None)
    for chunk in np.array_split(eeg_uv, chunks):
        board.add(chunk, [])
    return board.snapshot(0)["suppression_percent"]


@pytest.mark.parametrize(("sfreq", "chunks", "mains_uv"), [(128, 1, 0), (128, 700, 100), (89.077, 33, 0)])
def test_a_model_without_a_ratio_borrows_that_of_the_shipped_one(sfreq, chunks, mains_uv):
    eeg_uv = anaesthetic_noise(100, sfreq)
    time_s = np.arange(len(eeg_uv)) / sfreq
    # Faded, since a step from one signal to the other would be a spike.
    quiet = np.interp((time_s - 0.4) % 9, (0, 0.1, 3.25, 3.35), (0, 1, 1, 0))
    eeg_uv += quiet * (suppression_noise(100, sfreq, 5) - eeg_uv) + mains_uv * np.sin(2 * np.pi * 50.2 * time_s)
    assert shown_ratio(eeg_uv, sfreq, chunks) == pytest.approx(100 * 3 / 9, abs=2.5)  # in whole seconds


def test_a_model_with_a_ratio_shows_its_own():
    board = Board(CARD | {"outputs": ["index", "suppression_ratio"]}, Source("test", 128, iter(())), None)
    board.add(anaesthetic_noise(20), [Reading(20.0, 30.0, 1.0, "ok", suppression_ratio=41.0)])
    assert board.snapshot(0)["suppression_percent"] == 41


def test_low_voltage_is_no_suppression():
    assert shown_ratio(0.2 * anaesthetic_noise(100), 128, 10) == 0


def test_a_lead_that_is_off_is_no_suppression():
    assert shown_ratio(np.zeros(100 * 128), 128, 10) is None


@pytest.mark.parametrize(("size_uv", "ratio", "has_edge"), [(2, 60, False), (2, 0, True), (30, 60, True)])
def test_the_noise_of_a_long_suppression_has_no_spectral_edge(size_uv, ratio, has_edge):
    board = Board(CARD | {"outputs": ["index", "suppression_ratio"]}, Source("test", 128, iter(())), None)
    readings = [Reading(time_s, 10, 1, "ok", suppression_ratio=ratio) for time_s in range(2, 21)]
    board.add(np.random.default_rng(0).normal(0, size_uv, 20 * 128), readings)
    assert (board.snapshot(0)["rows"][-1][-1] is not None) == has_edge
