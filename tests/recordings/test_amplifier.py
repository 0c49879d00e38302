import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

from doa_dl.cohorts.opening import open_cohort
from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import Amplifier, from_array, from_mne, read_recording
from doa_dl.recordings.amplifier import NAMED, amplifier_of, from_prefiltering
from doa_dl.settings.composition import compose
from doa_dl.settings.sections import DataSettings
from tests.helpers import noise_uv, write_r2a, write_table, write_vital


def write_filtered_edf(path, **prefiltering):
    signals = [
        edfio.EdfSignal(noise_uv(seed=seed), 128, label=label, physical_dimension="uV", prefiltering=text)
        for seed, (label, text) in enumerate(prefiltering.items())
    ]
    edfio.Edf(signals).write(path)
    return path


@pytest.mark.parametrize(
    "given",
    [
        "0.5,70,-20",
        " 0.5 70 −20 ",
        "0,5; 70; -20",
        "[0.5, 70, -20]",
        "noise_floor_db=-20 high_pass_hz=0.5 low_pass_hz=70",
        "{high_pass_hz: 0.5, low_pass_hz: 70, noise_floor_db: -20}",
        (0.5, 70, -20),
        {"high_pass_hz": 0.5, "low_pass_hz": 70, "noise_floor_db": -20},
    ],
)
def test_each_way_to_give_the_numbers(given):
    assert amplifier_of(given) == Amplifier(0.5, 70, -20)


@pytest.mark.parametrize(
    "given",
    [
        "sedline",
        "",
        "0,25",
        "0,25,47",
        "1,2,3,4",
        "nan,70,none",
        "70,0.5,none",
        "hp=1",
        "high_pass_hz=1 high_pass_hz=2",
        2,
    ],
)
def test_what_could_be_misread_is_refused(given):
    with pytest.raises(UserError, match="amplifier"):
        from_array(noise_uv(), 128, amplifier=given)


@given(st.integers(0, 500), st.none() | st.integers(10, 500), st.none() | st.integers(-80, 0))
def test_an_amplifier_reads_back_as_it_is_written(hundredths_hz, low_pass_hz, floor_db):
    amplifier = Amplifier(hundredths_hz / 100, low_pass_hz, floor_db)
    assert amplifier_of(str(amplifier)) == amplifier


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("HP:0.1Hz LP:75Hz N:50Hz", Amplifier(0.1, 75)),
        ("HP: 0,53 Hz; LP: 35 Hz", Amplifier(0.53, 35)),
        ("HP:DC LP:1kHz", Amplifier()),
        ("HP:0.3s LP:70Hz", Amplifier(0.5305, 70)),
        ("TC 100ms", Amplifier(1.5915)),
        ("HPF=.5 LPF=100 LPF=45", Amplifier(0.5, 45)),
        ("HP:0.0Hz LP:128.0Hz", None),
        ("LP:70Hz", None),
        ("HP:10Hz LP:100Hz", None),
        ("", None),
    ],
)
def test_the_prefiltering_field(text, expected):
    assert from_prefiltering(text, 256) == expected


def test_readers_fill_it_in_and_the_user_overrules_them(tmp_path):
    io.savemat(tmp_path / "case.mat", {"EEG": noise_uv(100, 125), "bis": np.full(20, 50.0)})
    files = {
        tmp_path / "case.mat": NAMED["ntuh"],
        write_r2a(tmp_path / "L1.r2a", noise_uv(), noise_uv()): NAMED["bis"],
        write_vital(tmp_path / "1.vital", noise_uv(), 128): NAMED["bis"],
        write_filtered_edf(tmp_path / "a.edf", Fp1="HP:1Hz LP:60Hz"): Amplifier(1, 60),
        write_table(tmp_path / "a_table.csv", noise_uv()): None,
    }
    for path, expected in files.items():
        assert read_recording(path).amplifier == expected
        assert read_recording(path, amplifier="FLAT").amplifier == Amplifier()
        assert read_recording(path, amplifier="unknown").amplifier is None
    raw = mne.io.RawArray(noise_uv()[None] / 1e6, mne.create_info(["Fp1"], 128, "eeg"), verbose="error")
    assert (from_mne(raw).amplifier, from_mne(raw, amplifier="bis").amplifier) == (None, NAMED["bis"])


def test_a_pair_has_an_amplifier_only_if_both_state_the_same(tmp_path):
    path = write_filtered_edf(tmp_path / "a.edf", Fp1="HP:1Hz", F7="HP:1Hz", F8="HP:0.1Hz")
    assert read_recording(path, channel="Fp1-F7").amplifier == Amplifier(1)
    assert read_recording(path, channel="Fp1-F8").amplifier is None


def test_a_manifest_overrules_the_run_and_names_the_site(tmp_path):
    write_table(tmp_path / "a.csv", noise_uv())
    rows = 'file,patient,Amplifier,Site,suite\na.csv,1,bis,Kyoto,3\na.csv,2,"0.5,70,none",,4\na.csv,3,,Taipei,5\n'
    (tmp_path / "manifest.csv").write_text(rows)
    with pytest.warns(UserNotice, match="'suite'"):
        entries = open_cohort(
            compose(["data=cohort", f"data.path={tmp_path}", "data.amplifier=1,none,-20"]).data
        ).entries
    assert [(str(entry.load().amplifier), entry.site) for entry in entries] == [
        ("bis", "Kyoto"),
        ("0.5,70,none", None),
        ("1,none,-20", "Taipei"),
    ]
    (tmp_path / "manifest.csv").write_text("file,patient,amplifier\na.csv,1,bis\na.csv,2,vista\n")
    with pytest.raises(UserError, match=r"manifest\.csv: line 3: amplifier must be ntuh, bis, flat"):
        open_cohort(DataSettings.of({"name": "cohort", "path": str(tmp_path)}))
