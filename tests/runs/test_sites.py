"""Cohorts of several amplifiers and sites. Every amplifier here is simulated."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import io

from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import read_recording
from doa_dl.runs import evaluate, load_model, train
from tests.devices import through
from tests.helpers import BRIEF, STORED

LINEAR = [*BRIEF, "experiment=spectral_entropy", "label=bis"]


def write_cohort(folder, rows):
    """`rows` are a patient, a recording, its amplifier and its site."""
    lines = ["file,patient,amplifier,site"]
    for number, (patient, recording, amplifier, site) in enumerate(rows):
        bis = recording.tracks["bis"]
        variables = {"eeg_uv": recording.eeg_uv, "sfreq": recording.sfreq, "bis": bis.values, "bis_time_s": bis.time_s}
        io.savemat(folder / f"r{number}.mat", variables)
        lines.append(f'r{number}.mat,{patient},"{amplifier}",{site}')
    (folder / "manifest.csv").write_text("\n".join(lines))
    return ["data=cohort", f"data.path={folder}"]


def test_each_site_is_left_out_whole_and_scored(cli, simulated, tmp_path):
    origins = [("bis", "<b>North"), ("", "South"), ("1,none,-20", "<b>\uff2eorth.")]
    cohort = write_cohort(tmp_path, [(*item, *origin) for item, origin in zip(simulated.items(), origins, strict=True)])
    run = train([*LINEAR, *cohort, "cv=by_site"])
    assert [fold["test"] for fold in run.metrics["folds"]] == [["p0", "p2"], ["p1"], []]
    assert run.metrics["amplifier"] == load_model(run.path).settings["preprocess"]["amplifier"] == "1,47,-20"
    north, patients = run.metrics["sites"]["<b>North"], run.metrics["patients"]
    assert north["amplifiers"] == ["1,none,-20", "bis"]
    assert north["summary"]["mae"]["mean"] == pytest.approx((patients["p0"]["mae"] + patients["p2"]["mae"]) / 2)
    assert "<td>&lt;b&gt;North <small>" in (run.path / "report.html").read_text()
    status, output, _ = cli("evaluate", run.path, *cohort, "report_traces=0")
    assert status == 0
    assert "South" in output


@pytest.mark.parametrize(
    ("patients", "sites", "message"),
    [("abc", "XXX", "at least two sites"), ("aab", "XYY", "a is at 2"), ("abc", ["X", "Y", ""], "c is at 0")],
)
def test_sites_that_cannot_be_left_out_are_refused(simulated, tmp_path, patients, sites, message):
    cohort = write_cohort(tmp_path, zip(patients, simulated.values(), [""] * 3, sites, strict=True))
    with pytest.raises(UserError, match=message):
        train([*LINEAR, *cohort, "cv=by_site"])


def test_without_sites_the_amplifiers_are_left_out(simulated):
    amplifiers = dict(zip(simulated, ("bis", "flat", "bis"), strict=True))
    cohort = {name: replace(recording, amplifier=amplifiers[name]) for name, recording in simulated.items()}
    sites = train([*LINEAR, "cv=by_site"], cohort).metrics["sites"]
    assert {site: own["patients"] for site, own in sites.items()} == {"bis": ["p0", "p2"], "flat": ["p1"]}


def test_one_amplifier_changes_no_score_and_is_remembered(simulated):
    plain, stated = (train([*LINEAR, *own], simulated) for own in ([], ["data.amplifier=bis"]))
    assert plain.metrics["summary"] == stated.metrics["summary"]
    recording = replace(simulated["p0"], amplifier="2,47,-30")
    with pytest.warns(UserNotice, match="does not know its own amplifier"):
        as_it_is = load_model(plain.path).predict(recording)
    assert (load_model(stated.path).predict(recording)["index"] - as_it_is["index"]).abs().mean() > 0.1


def test_an_earlier_doa_net_is_still_fine_tuned_by_init_from_alone(simulated):
    small = ["model.members=1", "model.calibration_members=2", "model.hidden_size=6", "model.code_size=3"]
    run = train([*BRIEF, *small, "label=bis", "cv=none", f"init_from={STORED / 'v1' / 'doa_net.ckpt'}"], simulated)
    assert load_model(run.path).pipeline.columns == load_model(STORED / "v1" / "doa_net.ckpt").pipeline.columns


def test_real_patients_through_simulated_amplifiers(ntuh_dir, tmp_path):
    """Stating the amplifiers must undo what they do to a method that never saw them."""
    cases = {name: read_recording(ntuh_dir / f"{name}.mat") for name in ("case1", "case18", "case22", "case24")}
    corners_hz = dict(zip(cases, (2, 0.1, 2, 0.1), strict=True))
    settings = [*BRIEF, "experiment=boosted_trees", "model.trees=40", "cv=by_site"]

    def run(name, moved, stated):
        (tmp_path / name).mkdir()
        rows = [
            (patient, through(case, hz) if moved else case, f"{hz},none,-14" if stated else "", f"simulated {hz} Hz")
            for (patient, case), hz in zip(cases.items(), corners_hz.values(), strict=True)
        ]
        cohort = write_cohort(tmp_path / name, rows)
        return train([*settings, *cohort]), cohort

    (same, _), (told, cohort), (untold, _) = (
        run("same", False, False),
        run("told", True, True),
        run("untold", True, False),
    )
    assert list(told.metrics["sites"]) == ["simulated 0.1 Hz", "simulated 2 Hz"]
    shifts = [np.nanmean(np.abs(own.predictions()["index"] - same.predictions()["index"])) for own in (told, untold)]
    assert shifts[0] < 1 < 2 < shifts[1]
    sites = evaluate("pretrained", [*cohort, "report_traces=0"]).metrics["sites"]
    assert max(abs(own["summary"]["bias"]["mean"]) for own in sites.values()) < 2
