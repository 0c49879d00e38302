"""A folder of the user's own artefacts: how it is read, played, trained on and used by `stress`."""

import edfio
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import io, signal

from doa_dl.data import EegDataModule
from doa_dl.errors import UserError
from doa_dl.features.faults.recorded import Recorded
from doa_dl.recordings.artefacts import Artefact, read_artefacts
from doa_dl.runs import load_model, stress, train
from doa_dl.runs.checking import check
from doa_dl.runs.folder import result_settings
from doa_dl.settings.composition import compose
from tests.helpers import BRIEF, one_message


def tone(hz, sfreq=250, seconds=20):
    return np.sin(2 * np.pi * hz * np.arange(seconds * sfreq) / sfreq)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "our theatre, 2024").mkdir()
    np.savez(folder / "hearts.npz", first=tone(17), sfreq=250)
    return folder


def test_every_signal_gets_the_family_of_its_nearest_name_and_its_own_rate(folder):
    (folder / "Eye blinks").mkdir()
    np.savez(folder / "noise.npz", electrode_motion=np.stack([tone(1), tone(2)]), emg=tone(40, seconds=9), hum=tone(50))
    io.savemat(folder / "Eye blinks" / "day1.mat", {"x": tone(3, 100)[:, None], "fs": 100})
    pd.DataFrame({"time_s": np.arange(4000) / 200, "mV": tone(5, 200)}).to_csv(folder / "cautery.csv", index=False)
    pd.DataFrame({"ECG": tone(1, seconds=8), "EMG": tone(40, seconds=8)}).to_csv(
        folder / "a.tsv", sep="\t", index=False
    )
    np.savetxt(folder / "spikes.txt", tone(7))
    edfio.Edf([edfio.EdfSignal(tone(1, 500), 500, label="ECG II", physical_dimension="mV")]).write(folder / "7.edf")
    (folder / "README.txt").write_text("Recorded on a volunteer.")
    (folder / "._hearts.npz").write_bytes(b"of a Mac")
    found = read_artefacts(folder, sfreq=360)
    assert {family: [(len(one.samples), round(one.sfreq)) for one in own] for family, own in found.items()} == {
        "heart": [(10_000, 500), (2000, 360), (5000, 250)],
        "eyes": [(2000, 100)],
        "cautery": [(4000, 200)],
        "drift": [(5000, 360), (5000, 360)],
        "muscle": [(2000, 360), (2250, 360)],
        "noise": [(5000, 360)],
        "spikes": [(5000, 360)],
    }


def test_muscle_that_calls_itself_noise_is_muscle(folder):
    np.savez(folder / "muscle.npz", noise1=tone(40), fs=250)
    assert set(read_artefacts(folder)) == {"heart", "muscle"}


@pytest.mark.parametrize(
    ("name", "arrays", "message"),
    [
        ("take2.npz", {"x": tone(3), "fs": 250}, "nothing says what its x is"),
        ("ecg.npz", {"x": tone(3)}, "set faults.artefacts_sfreq"),
        ("ecg.npz", {"x": tone(3, seconds=2), "fs": 250}, "under 5 s"),
        ("ecg.npz", {"x": np.nan * tone(3), "fs": 250}, "under 5 s"),
        ("ecg.npz", {"x": np.arange(5000), "fs": 250}, "constant, or a straight line"),
        ("ecg.npz", {"fs": 250}, "holds no signal"),
    ],
)
def test_a_file_that_cannot_serve_is_named(folder, name, arrays, message):
    np.savez(folder / name, **arrays)
    with pytest.raises(UserError, match=f"{name}.*{message}"):
        read_artefacts(folder)


@pytest.mark.parametrize("sfreq", [100, 128, 500])
def test_a_recording_is_played_at_about_its_speed_and_with_a_size_of_1(sfreq):
    torch.manual_seed(0)
    with_mains = Artefact(300 + 40 * tone(10, 360) + 40 * tone(90, 360) * (sfreq < 180), 360)
    played = Recorded.of("drift", [with_mains], sfreq).played(torch.zeros(40, 60 * sfreq)).numpy()
    hz, density = signal.welch(played, sfreq, nperseg=10 * sfreq)
    peaks_hz = hz[density.argmax(1)]
    assert 7.9 <= peaks_hz.min() < 8.6 < 11.8 < peaks_hz.max() <= 12.6
    assert density[:, hz > 14].sum() < 0.005 * density.sum()  # so 90 Hz was not folded down
    np.testing.assert_allclose(played.std(1), 1, atol=0.03)
    peaks = Recorded.of("heart", [with_mains], sfreq).played(torch.zeros(5, 60 * sfreq)).abs().quantile(0.999, dim=1)
    np.testing.assert_allclose(peaks, 1, atol=0.03)


def test_training_draws_on_them_beside_the_made_up_ones(folder, simulated):
    def share_with_the_tone(*settings):
        faults = ["+faults.heart=1", "loader.crop_s=40", *settings]
        data = EegDataModule.from_recordings(simulated, overrides=["features=sturdy", "model=lstm", *faults])
        features = next(iter(data.train_dataloader())).features
        bands = [data.columns.index(f"power_{band}hz_db") for band in ("13.5_15", "15_17", "17_19", "19_21")]
        return (features[..., bands].mean(1).amax(1) > 11).float().mean()

    assert share_with_the_tone() < 0.05
    assert 0.3 < share_with_the_tone(f"+faults.artefacts={folder}") < 0.8


def test_a_model_does_not_name_the_folder(folder, simulated):
    run = train([*BRIEF, "label=bis", "cv=none", "faults=broad", f"faults.artefacts={folder}"], simulated)
    assert "theatre" not in str(load_model(run.path).card)


def test_other_artefacts_in_the_same_folder_are_other_settings(folder):
    def record():
        return result_settings(check(compose(["faults=broad", f"faults.artefacts={folder}"])).settings.record)

    before = record()
    assert (record(), before["artefacts_found.heart"]) == (before, 1)
    np.savez(folder / "hearts.npz", first=tone(18), sfreq=250)
    assert record() != before


def test_stress_has_a_ladder_for_each_recorded_family(folder, tmp_path):
    brief = ["data.patients=1", "data.minutes=5", f"faults.artefacts={folder}", f"output_dir={tmp_path}/out"]
    result = stress("pretrained", [*brief, "only=[heart,recorded_heart]"])
    errors = result.table.set_index(["fault", "strength"])["mae"]
    assert list(errors["recorded_heart"].index) == list(errors["heart"].index)
    assert len({*errors.dropna()}) == errors.count() > 4
    assert "except for the recorded ones" in (result.path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(UserError, match="add one of recorded_heart"):
        stress("pretrained", [*brief, "only=heart"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["faults=broad", "faults.artefacts=nowhere"], "nowhere: faults.artefacts must be a folder"),
        (["faults=broad", "faults.artefacts_sfreq=360"], "which is not set"),
        (["+faults.artefacts={}"], "no crop gets a fault"),
        (["faults=broad", "faults.artefacts={}", "faults.heart=0"], "faults.heart is 0"),
    ],
)
def test_artefacts_are_never_ignored(cli, folder, settings, message):
    assert message in one_message(cli("train", *(setting.format(folder) for setting in settings)))
