"""`label.ahead_s` and the early index, on simulated patients."""

import numpy as np
import pandas as pd
import pytest

from doa_dl.metrics.timing import false_alarms
from doa_dl.plain import to_plain
from doa_dl.runs import evaluate, load_model, train
from doa_dl.runs.analysis.leads import early_warning
from tests.helpers import BRIEF, one_message


def test_a_forecast_is_scored_against_the_later_label_beside_the_last_known_one(simulated):
    now, run = (
        train([*BRIEF, "model=linear", "label=bis", f"label.ahead_s={ahead_s}"], simulated) for ahead_s in (0, 60)
    )
    points, errors = run.predictions().dropna(subset="index"), []
    for patient, own in points.groupby("patient"):
        bis = simulated[patient].tracks["bis"]
        bis = bis.where(bis.values > 0)
        known = pd.Series(bis.values, bis.time_s).asof(own["time_s"]).to_numpy()
        np.testing.assert_allclose(own["reference"], np.interp(own["time_s"] + 60, bis.time_s, bis.values), atol=1e-3)
        errors.append(np.nanmean(np.abs(known - own["reference"])))
    assert run.metrics["summary"]["last_known_mae"]["mean"] == pytest.approx(np.mean(errors), abs=1e-3)
    assert "last_known_mae" not in now.metrics["summary"]
    page = (run.path / "report.html").read_text()
    assert all(text in page for text in ("BIS 60 s ahead", "A forecast", "MAE of the last known label"))
    first, second = (load_model(own.path).predict(simulated["p0"])["index"] for own in (now, run))
    assert (first - second).abs().mean() > 0.5

    cohort = ["data.patients=2", "data.minutes=6", "report_traces=0"]
    assert evaluate(run.path, cohort).metrics["label"]["ahead_s"] == 60
    plain = evaluate(now.path, [*cohort, "label.ahead_s=60"]).metrics
    assert "The model learnt BIS, and is scored against BIS 60 s ahead." in plain["cautions"]


@pytest.mark.parametrize("value", ["-5", "soon", "100000"])
def test_a_wrong_time_ahead_is_named(cli, value):
    assert "label.ahead_s must be" in one_message(cli("train", f"label.ahead_s={value}"))


def test_the_early_index_is_scored_against_bis_25_seconds_later():
    run = evaluate("pretrained", ["data.patients=1", "data.minutes=12", "report_traces=0"])
    points = run.predictions().set_index("time_s")
    earlier = points["early_index"].reindex(points.index - 25).to_numpy()
    np.testing.assert_allclose(points["forecast"][np.isfinite(earlier)], earlier[np.isfinite(earlier)])
    expected = (points["forecast"] - points["reference"]).abs().mean()
    assert run.metrics["summary"]["early_mae"]["mean"] == pytest.approx(expected)
    assert "The early index forecasts BIS 25 s ahead" in (run.path / "report.html").read_text()


def test_the_lead_is_of_the_last_rise_and_an_alarm_near_waking_is_not_false():
    time_s = np.arange(0, 3600, 5.0)
    bis = np.where((time_s >= 3000) | ((time_s >= 600) & (time_s < 700)), 90.0, 45)
    early = np.where((time_s >= 2980) | ((time_s >= 590) & (time_s < 700)), 90.0, 45)
    early[np.isin(time_s, (1500, 1505, 1540, 2000))] = 75
    steady_s = 480 + (2880 - 820)
    assert false_alarms(time_s, early, bis) == (2, pytest.approx(steady_s / 3600))
    points = pd.DataFrame(
        {"patient": "a", "recording": "a", "repeat": 0, "time_s": time_s, "reference": bis, "early_index": early}
    )
    assert early_warning(points, 25).lead_s.mean == 20
    too_deep = to_plain(early_warning(points.assign(early_index=early - 25), 25))
    assert (too_deep["matched"], too_deep["aligned_lead_s"]["mean"]) == (0, 20)
