import numpy as np
import pytest
from scipy import stats

from doa_dl.errors import UserError
from doa_dl.metrics.timing import leads_s
from doa_dl.recordings import Track
from doa_dl.runs import compare, train
from tests.helpers import BRIEF, QUICK

pytestmark = pytest.mark.painted

LINEAR = [*QUICK, "model=linear", "label=bis"]


def test_runs_are_compared_on_what_they_share(cli, quick_run, tmp_path):
    larger, best = train([*LINEAR, "data.patients=4"]), train([*LINEAR, "model.select_best=1", "name=best"])
    comparison = compare([quick_run.path, larger.path, best.path])
    assert "Only the 3 that they share" in comparison.cautions[0]
    errors = [[run.metrics["patients"][name]["mae"] for name in comparison.patients] for run in (quick_run, larger)]
    assert comparison.summaries["linear"]["mae"]["mean"] == pytest.approx(np.mean(errors[1]))
    assert comparison.tests[0]["t_test_p"] == pytest.approx(stats.ttest_rel(*errors).pvalue)
    assert comparison.tests[0]["t_test_holm_p"] >= comparison.tests[0]["t_test_p"]
    for fold in best.metrics["folds"]:
        assert fold["findings"]["inputs"] == [fold["findings"]["ranking"][0]["feature"]]
    status, output, _ = cli("compare", quick_run.path, larger.path, "--out", tmp_path / "page.html")
    assert status == 0
    assert "Simulated data" in output
    assert (tmp_path / "page.html").read_text().count("data:image/png") == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("label=effect_site", "another label"),
        ("data.seed=7", "no recording in common"),
        ("cv=leaky_epochs", "other points"),
        ("cv=none", "has no scores"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(quick_run, change, message):
    other = train([*(item for item in LINEAR if item.split("=")[0] != change.split("=")[0]), change])
    with pytest.raises(UserError, match=message):
        compare([quick_run.path, other.path])


def test_the_leaky_split_tests_a_fifth_that_it_did_not_train_on_and_says_that_it_leaks():
    run = train([*QUICK, "label=bis", "model=knn", "model.neighbours=1", "cv=leaky_epochs"])
    points = run.predictions()
    assert len(points) == pytest.approx(0.2 * 3 * 14 * 12, rel=0.3)
    assert (np.abs(points["index"] - points["reference"]) > 0.1).mean() > 0.5  # a trained-on window would find itself
    assert any("Leaky" in caution for caution in run.metrics["cautions"])


def test_coverage_where_bis_is_missing(simulated):
    recording, bis = simulated["p0"], simulated["p0"].tracks["bis"]
    eeg_uv = np.random.default_rng(0).normal(0, 20, len(recording.eeg_uv))
    eeg_uv[100 * 128 : 125 * 128] = np.nan
    missing = Track(bis.time_s, np.where((bis.time_s > 100) & (bis.time_s <= 200), -1, bis.values))
    run = train(
        [*BRIEF, "model=linear", "label=bis"], simulated | {"p0": type(recording)(eeg_uv, 128, {"bis": missing})}
    )
    assert run.metrics["bis_missing"] == {"values": 20, "coverage": 0.75}


def test_the_lead_ignores_a_value_that_hovers():
    time_s = np.arange(0, 2000, 5.0)
    reference = np.where((time_s >= 500) & (time_s < 900) | (time_s >= 1700), 50.0, 30.0)
    index = np.where((time_s >= 460) & (time_s < 900), 50.0, 30.0)
    reference[20] = index[240] = 36
    np.testing.assert_array_equal(leads_s(time_s, index, reference), [40, np.nan])
