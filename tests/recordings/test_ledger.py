"""Add a part that no reader knows to a valid input: it reads the same and lists the part, or is refused by its name."""

import numpy as np
import pandas as pd
import pytest
import wfdb
from scipy import io

from doa_dl.errors import UserError, UserNotice
from doa_dl.labels.base import build_label
from doa_dl.recordings import read_recording
from doa_dl.recordings.chart import Chart
from tests.helpers import noise_uv, write_edf, write_table, write_vital, write_xdf

EEG_UV, SFREQ = noise_uv(60), 128
TIME_S, SLOW_S = np.arange(len(EEG_UV)) / SFREQ, np.arange(0, 60, 5.0)
BIS = 90 - SLOW_S
PATIENT = {"age": 40, "weight_kg": 80, "height_cm": 180, "sex": "male"}


def in_eeg_table(folder, extra, ending=".csv"):
    table = pd.DataFrame({"time_s": TIME_S, "eeg_uv": EEG_UV, **extra(len(TIME_S))})
    table.to_csv(folder / "p.csv", index=False) if ending == ".csv" else table.to_parquet(folder / "p.parquet")
    return folder / f"p{ending}"


def in_parquet(folder, extra):
    return in_eeg_table(folder, extra, ".parquet")


def beside(kind, columns):
    def write(folder, extra):
        table = pd.DataFrame(columns)
        table.assign(**extra(len(table))).to_csv(folder / f"p_{kind}.csv", index=False)
        return write_table(folder / "p.csv", EEG_UV)

    return write


def in_edf(folder, extra):
    further = {name: (values, 1, "") for name, values in extra(60, numbers=True).items()}
    return write_edf(folder / "p.edf", {"EEG": (EEG_UV, SFREQ, "uV"), **further})


def in_npz(folder, extra):
    np.savez(folder / "p.npz", eeg_uv=EEG_UV, sfreq=SFREQ, **extra(7))
    return folder / "p.npz"


def in_mat(folder, extra):
    io.savemat(folder / "p.mat", {"eeg_uv": EEG_UV, "sfreq": SFREQ, **extra(7)})
    return folder / "p.mat"


def in_vital(folder, extra):
    further = {f"Device/{name}": (SLOW_S, values, "") for name, values in extra(len(SLOW_S), numbers=True).items()}
    return write_vital(folder / "p.vital", EEG_UV, SFREQ, {"BIS/BIS": (SLOW_S, BIS, ""), **further})


def in_xdf(folder, extra):
    further = {
        name: ("Misc", 0, [(name, "")], SLOW_S, values[:, None]) for name, values in extra(12, numbers=True).items()
    }
    return write_xdf(folder / "p.xdf", {"amp": ("EEG", SFREQ, [("Fp1", "uV")], TIME_S, EEG_UV[:, None]), **further})


def in_wfdb(folder, extra):
    signals = {"EEG": EEG_UV, **extra(len(EEG_UV), numbers=True)}
    count, samples = len(signals), np.column_stack(list(signals.values()))
    scales = {"fmt": ["32"] * count, "adc_gain": [100] * count, "baseline": [0] * count}
    wfdb.wrsamp("p", SFREQ, ["uV", "NU"][:count], list(signals), samples, write_dir=str(folder), **scales)
    return folder / "p.hea"


def as_file(folder, extra):
    for name, values in extra(5).items():
        (folder / f"p_{name}{['.csv', '.json', '.txt', '.pdf'][len(name) % 4]}").write_text("\n".join(map(str, values)))
    return write_table(folder / "p.csv", EEG_UV)


WRITERS = {
    **{writer.__name__: writer for writer in (in_eeg_table, in_parquet, in_edf, in_npz, in_mat, in_vital, in_xdf)},
    "in_wfdb": in_wfdb,
    "as_file": as_file,
    "in_labels": beside("labels", {"time_s": SLOW_S, "bis": BIS}),
    "in_events": beside("events", {"time_s": [10, 40], "event": ["LOC", "ROC"]}),
    "in_doses": beside("doses", {"time_s": [5, 10, 40], "dose": [160, 9, 6], "unit": ["mg", "mg/min", "mg/min"]}),
}


def unknown_part(seed):
    rng = np.random.default_rng(seed)
    name = "q" + "".join(rng.choice(list("bdfgjklmpvwxz"), rng.integers(4, 9)))

    def extra(count, numbers=False):
        kinds = [rng.normal(50, 9, count).round(1), rng.integers(1, 4, count) * 1.0, np.full(count, 7.0)]
        kinds += [rng.choice(["north", "south"], count)] * (not numbers)
        return {name: kinds[seed % len(kinds)]}

    return name, extra


def meaning(recording):
    chart = Chart.of(recording).with_covariates(PATIENT)
    for part in ("events", "doses"):
        chart.require_readable(part)
    tracks = {name: (track.time_s.tolist(), track.values.tolist()) for name, track in recording.tracks.items()}
    return recording.eeg_uv.tolist(), recording.sfreq, recording.events, tracks


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("writer", WRITERS)
def test_an_unknown_part_is_listed_and_changes_nothing_or_is_refused_by_name(tmp_path_factory, writer, seed):
    plain = read_recording(WRITERS[writer](tmp_path_factory.mktemp("plain"), lambda *_, **__: {}))
    assert not plain.unused
    name, extra = unknown_part(100 * list(WRITERS).index(writer) + seed)
    try:
        recording = read_recording(WRITERS[writer](tmp_path_factory.mktemp("more"), extra))
        *same, tracks = meaning(recording)
    except UserError as error:
        refusal = str(error)
    else:
        assert (*same, {key: track for key, track in tracks.items() if name not in key}) == meaning(plain)
        assert [name in part for part in recording.unused] == [True]
        return
    assert writer == "in_doses"  # only there can a part that is unknown change the rest
    assert name in refusal
    assert "--ignore-columns" in refusal


def test_inspect_lists_what_was_not_used_and_a_name_that_ignores_nothing_is_a_doubt(tmp_path, cli):
    path = WRITERS["in_labels"](tmp_path, lambda count: {"Saal": ["north"] * count})
    assert "not used:  column Saal of p_labels.csv" in cli("inspect", path)[1]
    assert not read_recording(path, ignore_columns=["bis"]).tracks
    with pytest.warns(UserNotice, match="has no column Sall to ignore"):
        read_recording(path, ignore_columns="Sall")


def gas_chart(folder, agent_heading, agents, gas_heading):
    columns = {"time_s": SLOW_S, gas_heading: SLOW_S / 10, agent_heading: agents}
    return Chart.of(read_recording(beside("gas", columns)(folder, lambda _: {})))


@pytest.mark.parametrize(
    ("agent_heading", "word", "gas_heading"),
    [("Agent1", "Desflurane", "EtAA"), ("Narkosegas", "DES", "exp_agent"), ("x", "des", "Fet gas (%)")],
)
def test_the_agent_that_a_column_names_decides_which_gas_it_is(tmp_path, agent_heading, word, gas_heading):
    chart = gas_chart(tmp_path, agent_heading, word, gas_heading)
    with pytest.raises(UserError, match="says desflurane"):
        build_label({"name": "effect_site", "column": gas_heading}).reference(chart)
    desflurane = build_label({"name": "effect_site", "agent": "desflurane"})
    np.testing.assert_allclose(desflurane.measured(chart).values, SLOW_S / 10)


def test_a_change_of_agent_parts_the_gas(tmp_path):
    chart = gas_chart(tmp_path, "agent", np.where(SLOW_S < 30, "SEV", "ISO"), "et_agent")
    assert build_label({"name": "effect_site"}).measured(chart).time_s.max() == 25
    assert build_label({"name": "effect_site", "agent": "isoflurane"}).measured(chart).time_s.min() == 30


@pytest.mark.parametrize(("second", "outcome"), [(BIS, "same"), (BIS - 30, "several tracks")])
def test_a_second_track_of_one_name_is_never_chosen_from_in_silence(tmp_path, second, outcome):
    pd.DataFrame({"time_s": SLOW_S, "BIS": second}).to_csv(tmp_path / "p_bis.csv", index=False)
    tracks = read_recording(WRITERS["in_labels"](tmp_path, lambda _: {})).tracks
    if outcome == "same":
        np.testing.assert_array_equal(tracks["bis"].values, tracks["BIS"].values)
        np.testing.assert_array_equal(build_label({"name": "bis"}).reference(tracks).values, BIS)
    else:
        with pytest.raises(UserError, match=outcome):
            build_label({"name": "bis"}).reference(tracks)


def test_a_stream_of_markers_becomes_events(tmp_path):
    streams = {
        "amp": ("EEG", SFREQ, [("Fp1", "uV")], 900 + TIME_S, EEG_UV[:, None]),
        "notes": ("Annotations", 0, [("text", "")], [910, 945.5], [["LOC"], ["ROC"]]),
    }
    assert list(read_recording(write_xdf(tmp_path / "p.xdf", streams)).events) == [(10, "LOC"), (45.5, "ROC")]


@pytest.mark.parametrize("electrodes", [("F7", "F8"), ("Fp1", "Fp2"), ("AF7", "AF8"), ("C3", "C4")])
def test_electrodes_with_neighbouring_numbers_are_never_packed_samples(tmp_path, electrodes):
    time_s = TIME_S + 100 * (np.arange(len(TIME_S)) // 256)  # so many pauses that the rows look slow
    columns = {"time_s": time_s, electrodes[0]: EEG_UV, electrodes[1]: np.roll(EEG_UV, -1)}
    pd.DataFrame(columns).to_csv(tmp_path / "p.csv", index=False)
    recording = read_recording(tmp_path / "p.csv", channel=electrodes[0], unit="uV")
    assert recording.sfreq == SFREQ
    np.testing.assert_array_equal(recording.eeg_uv[np.isfinite(recording.eeg_uv)], EEG_UV)
