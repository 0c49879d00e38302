"""Several channels of one recording, from every kind of source."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_dl.cohorts.opening import open_cohort
from doa_dl.errors import UserError
from doa_dl.recordings import from_array, from_mne, read_recording, simulate_patient
from doa_dl.recordings.montage import as_array, samples_of, selected, standing_in
from doa_dl.settings.composition import compose
from tests.helpers import noise_uv, write_edf, write_r2a

EEG_UV = {name: noise_uv(seed=seed) for seed, name in enumerate(["Fp1", "Fp2", "F7"])}
TIME_S = np.arange(20 * 128) / 128


def edf(folder):
    sedline = {"Fp1": "EEG L1(Fp1)", "Fp2": "EEG R1(Fp2)", "F7": "EEG L2(F7)"}
    return write_edf(folder / "a.edf", {sedline[name]: (eeg_uv, 128, "uV") for name, eeg_uv in EEG_UV.items()})


def wide_table(folder):
    pd.DataFrame({"time_s": TIME_S, **{f"{name} (uV)": own for name, own in EEG_UV.items()}}).to_csv(
        folder / "a.csv", index=False
    )
    return folder / "a.csv"


def long_table(folder):
    rows = pd.DataFrame({"time_s": TIME_S, **EEG_UV}).melt("time_s", var_name="channel", value_name="value (uV)")
    rows.sort_values("time_s", kind="stable").to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


def arrays(folder):
    np.savez(folder / "a.npz", sfreq=128, **{f"{name}_uv": own for name, own in EEG_UV.items()})
    return folder / "a.npz"


def raw():
    return mne.io.RawArray(1e-6 * np.stack([*EEG_UV.values()]), mne.create_info([*EEG_UV], 128, "eeg"), verbose="error")


def fif(folder):
    raw().save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


@pytest.mark.parametrize("write", [edf, wide_table, long_table, arrays, fif, None])
def test_channels_come_in_the_order_and_under_the_names_that_were_asked_for(write, tmp_path):
    wanted = ["Fp2", "Fp1-F7"]
    recording = read_recording(write(tmp_path), channels=wanted) if write else from_mne(raw(), channels=wanted)
    assert (list(samples_of(recording)), recording.eeg_uv.ndim) == (wanted, 1)
    np.testing.assert_allclose(as_array(recording), [EEG_UV["Fp2"], EEG_UV["Fp1"] - EEG_UV["F7"]], atol=0.05)


def test_a_vista_export_gives_both_of_its_channels(tmp_path):
    recording = read_recording(write_r2a(tmp_path / "L1.r2a", EEG_UV["Fp1"], EEG_UV["Fp2"]), channels="Ch1,Ch2")
    np.testing.assert_allclose(as_array(recording), [EEG_UV["Fp1"], EEG_UV["Fp2"]], atol=0.03)


def test_channels_of_a_table_stay_in_step_when_one_starts_late(tmp_path):
    late_uv = np.where(TIME_S < 3, np.nan, EEG_UV["Fp2"])
    pd.DataFrame({"time_s": TIME_S, "Fp1_uv": EEG_UV["Fp1"], "Fp2_uv": late_uv}).to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_array_equal(
        as_array(read_recording(tmp_path / "a.csv", channels=["Fp2", "Fp1"])), [late_uv, EEG_UV["Fp1"]]
    )


@given(st.permutations(list(EEG_UV)), st.permutations(list(EEG_UV)))
def test_the_order_of_the_rows_does_not_matter(rows, wanted):
    recording = from_array([EEG_UV[name] for name in rows], 128, channels=rows)
    np.testing.assert_array_equal(as_array(selected(recording, wanted)), [EEG_UV[name] for name in wanted])
    assert standing_in(rows, wanted) == tuple(wanted)


def test_other_names_stand_in_by_their_order():
    assert standing_in(["EEG2", "EEG1"], ["Fp1", "Fp2"]) == ("EEG2", "EEG1")


@pytest.mark.parametrize("gain", [1e-4, 1e3])
def test_a_lead_that_is_off_throughout_costs_that_channel_alone(gain, tmp_path):
    recording = from_array([gain * EEG_UV["Fp1"], EEG_UV["Fp2"]], 128, channels=["Fp1", "Fp2"])
    assert np.isnan(recording.eeg_uv).all()
    assert recording.doubts == ("channel Fp1 is far too small or large for EEG, and counts as a gap",)
    with pytest.raises(UserError, match="give its true unit"):
        from_array(gain * np.stack([EEG_UV["Fp1"], EEG_UV["Fp2"]]), 128, channels=["Fp1", "Fp2"])


@pytest.mark.parametrize(
    ("shape", "channels", "message"),
    [
        ((2, 2560), None, "name the rows"),
        ((2560, 2), ["Fp1", "Fp2"], r"must be \(channels, time\)"),
        ((2560,), ["Fp1", "Fp2"], "a row for each"),
        ((2, 2560), ["Fp1", "fp1"], "one twice"),
        ((2, 2560), [], "must list names"),
    ],
)
def test_a_wrong_array_is_refused(shape, channels, message):
    with pytest.raises(UserError, match=message):
        from_array(np.random.default_rng(0).normal(0, 20, shape), 128, channels=channels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": ["Fp1", "Cz"]}, r"a\.edf: has no single channel 'Cz'"),
        ({"channels": ["Fp1", "EEG L1(Fp1)"]}, "one of its channels twice"),
        ({"channels": ["Fp1", "Fp2"], "channel": "F7"}, "both given"),
    ],
)
def test_wrong_names_are_refused(tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        read_recording(edf(tmp_path), **options)


def test_a_manifest_names_each_devices_own_channels(tmp_path):
    edf(tmp_path), write_r2a(tmp_path / "L1.r2a", EEG_UV["F7"], EEG_UV["Fp1"])
    (tmp_path / "manifest.csv").write_text('file,patient,channels\na.edf,a,3\nL1.r2a,b,"Ch2,Ch1"\n')
    entries = open_cohort(
        compose(["data=cohort", f"data.path={tmp_path}", "data.channels=[Fp1,EEG R1(Fp2)]"]).data
    ).entries
    assert [list(samples_of(entry.load())) for entry in entries] == [["Fp1", "EEG R1(Fp2)"], ["Ch2", "Ch1"]]


def test_a_further_channel_changes_the_hash_and_leaves_the_simulated_first_as_it_was():
    one, two = (simulate_patient(0, minutes=1, channels=names).recording for names in (["EEG"], ["Fp1", "Fp2"]))
    np.testing.assert_array_equal(one.eeg_uv, two.eeg_uv)
    assert one.content_hash() == replace(two, further_eeg_uv={}).content_hash() != two.content_hash()
