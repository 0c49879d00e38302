"""`doa-dl stress` on simulated patients: these test the command, and are no evidence of accuracy."""

import pandas as pd
import pytest

from doa_dl.features.faults.ladder import LADDERS
from doa_dl.locations import model_path
from doa_dl.runs import evaluate, stress
from doa_dl.runs.stressing import _excerpts_s
from tests.helpers import STORED, one_message

COHORT = ["data.patients=2", "data.minutes=6"]


@pytest.mark.painted
def test_it_writes_a_row_for_each_fault_and_strength_and_never_overwrites(cli, tmp_path):
    arguments = ["stress", "pretrained", "data.patients=1", "data.minutes=5", f"output_dir={tmp_path}/out"]
    status, output, _ = cli(*arguments)
    table, page = pd.read_csv(tmp_path / "out" / "stress.csv"), (tmp_path / "out" / "report.html").read_text()
    assert status == 0
    assert len(table) == 1 + sum(len(ladder.strengths) for ladder in LADDERS.values())
    assert {"fault", "strength", "mae", "coverage", "interval_coverage", "waking_missed"} < set(table)
    assert "no evidence of accuracy" in output
    assert "(simulated)" in page
    assert "data:image/png" in page
    assert "never overwritten" in one_message(cli(*arguments))


def test_the_clean_row_is_what_evaluate_gives_and_an_export_scores_as_its_checkpoint():
    checkpoint, exported = (
        stress(model_path("pretrained", onnx), [*COHORT, "only=[heart]"]).table for onnx in (False, True)
    )
    pd.testing.assert_frame_equal(checkpoint, exported, atol=0.02)
    run = evaluate("pretrained", [*COHORT, "report_traces=0"])
    for key in ("mae", "pk", "early_mae", "coverage", "interval_coverage", "interval_width"):
        assert checkpoint[key][0] == pytest.approx(run.metrics["summary"][key]["mean"], abs=1e-3)
    awake = run.predictions().query("reference > 80")
    assert checkpoint["waking_missed"][0] == pytest.approx(awake.eval("index <= 60 and fresh == 1").mean(), abs=1e-3)


def test_a_run_reads_each_patient_with_a_fold_that_never_saw_them(quick_run):
    cohort = ["data.patients=3", "data.minutes=14", "only=white_noise"]
    folds, final = stress(quick_run.path, cohort), stress(quick_run.path / "model.ckpt", cohort)
    assert folds.table["mae"][0] == pytest.approx(quick_run.metrics["summary"]["mae"]["mean"], abs=1e-3)
    assert folds.table["mae"].iloc[-1] != folds.table["mae"][0]
    assert folds.table["interval_coverage"].isna().all()
    assert ["flatter" in " ".join(result.cautions) for result in (folds, final)] == [False, True]


def test_a_stored_model_is_scored_on_excerpts():
    table = stress(STORED / "v1" / "sdae_lstm.ckpt", ["data.patients=1", "minutes=10", "only=low_pass"]).table
    assert table["mae"].notna().all()
    assert _excerpts_s(2400, 10) == [(300, 450, 750), (1500, 1650, 1950)]
    assert _excerpts_s(800, 10) == [(0, 0, 800)]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("only=[hart]", "did you mean heart"),
        ("minutes=0", "minutes must be"),
        ("label=mac", "stress cannot score it against"),
        ("model.dropout=0.1", "stress cannot set model.dropout"),
    ],
)
def test_a_mistake_is_named(cli, setting, message):
    assert message in one_message(cli("stress", "pretrained", setting))
