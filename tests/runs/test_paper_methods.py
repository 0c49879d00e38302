"""The papers' methods as whole runs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import resample_poly

from doa_dl.errors import UserError
from doa_dl.features.smoothing import TrailingMedian
from doa_dl.labels.base import LabelDescription
from doa_dl.models import SdaeLstm
from doa_dl.recordings import simulate_patient
from doa_dl.report.feature_plots import by_state
from doa_dl.runs import compare, load_model, train
from tests.helpers import BRIEF, LITERAL_FORMS

SETTINGS = [*BRIEF, "label=bis"]
AUTHORS = {"sdae": "Ronglin Li", "mlp": "Yue Gu", "raw": "Yue Gu", "spectral": "Jee Sook Ra", "ar": "Fu G. Zhu"}


def at_rate(number, sfreq):
    recording = simulate_patient(0, number, minutes=4).recording
    return replace(recording, eeg_uv=resample_poly(np.nan_to_num(recording.eeg_uv), sfreq, 128), sfreq=sfreq)


@pytest.mark.parametrize("name", LITERAL_FORMS)
def test_each_literal_form_trains_and_its_report_cites_its_paper(name):
    run = train([*SETTINGS, f"experiment={name}_paper", "cv=none"], {"p0": at_rate(0, 128)})
    assert AUTHORS[name.split("_")[0]] in (run.path / "report.html").read_text()
    assert load_model(run.path).predict(at_rate(1, 128))["index"].nunique() > 1


@pytest.mark.parametrize(("rates", "fitted"), [((500,), 256), ((256, 125), 125), ((128,), 128)])
def test_ar_coefficients_are_never_fitted_above_a_recordings_rate(rates, fitted):
    recordings = {f"p{number}": at_rate(number, sfreq) for number, sfreq in enumerate(rates)}
    model = load_model(train([*SETTINGS, "experiment=ar_wknn", "cv=none"], recordings).path)
    assert model.settings["preprocess"]["sfreq"] == fitted
    with pytest.raises(UserError, match=f"100 Hz is under the model's {fitted} Hz"):
        model.predict(at_rate(3, 100))


def test_the_constant_is_the_other_patients_mean_and_stands_in_every_comparison(simulated, tmp_path):
    constant, linear, knn = (
        train([*SETTINGS, choice], simulated) for choice in ("experiment=constant", "model=linear", "model=knn")
    )
    points = constant.predictions().dropna()
    own = points["patient"] == "p0"
    assert points["index"][own].unique() == pytest.approx([points["reference"][~own].mean()], abs=0.5)
    mae = constant.metrics["summary"]["mae"]["mean"]
    assert linear.metrics["constant"]["mae"]["mean"] == pytest.approx(mae, abs=0.1)
    assert compare([linear.path, knn.path], tmp_path / "page.html").constant["mae"]["mean"] == pytest.approx(
        mae, abs=0.1
    )
    assert "a constant" in (tmp_path / "page.html").read_text()
    assert compare([linear.path, constant.path]).constant == {}


def test_a_network_on_the_older_denoiser_is_fine_tuned_by_its_experiments_name():
    method, patients = (
        [*SETTINGS, "experiment=spectral_entropy", "model=plain_network", "cv=none"],
        {"p0": at_rate(0, 128)},
    )
    older = train([*method, "~features.denoisers.non_local_means.noise_from", "features.smoothing.name=mean"], patients)
    tuned = train([*method, f"init_from={older.path}"], patients)
    assert load_model(tuned.path).settings["features"] == load_model(older.path).settings["features"]


def test_without_pretraining_the_same_network_has_one_stage():
    model = SdaeLstm(columns=["a"], is_bis=True, pretraining_share=0, lstm_share=0)
    assert [stage.name for stage in model.stages()] == ["fine_tuning"]
    assert model.autoencoders[0].encoder.weight in set(model.stage_parameters())


def test_the_trailing_median_is_that_of_pandas():
    series = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
    np.testing.assert_array_equal(TrailingMedian(7)(series)[6:], pd.DataFrame(series).rolling(7).median()[6:])


def test_a_box_holds_the_values_of_its_state():
    reference = np.repeat([30.0, 50, 90], 11)
    figure = by_state({"$x$": (reference + np.tile(np.arange(11), 3), reference)}, LabelDescription("BIS", "BIS", True))
    medians = [line.get_ydata()[0] for line in figure.axes[0].lines if line.get_color() != "black"]
    np.testing.assert_array_equal(medians, [35, 55, np.nan, 95])


def test_the_report_draws_the_features_and_scores_the_transitions(quick_run):
    page = (quick_run.path / "report.html").read_text()
    for shown in ("main features by state", "other features by state", "course of each main", "Pk over induction"):
        assert shown in page


@pytest.mark.parametrize(("name", "least_r"), [("ar_wknn", 0.69), ("spectral_entropy", 0.72)])
def test_their_correlation_on_real_patients(ntuh_dir, name, least_r):
    settings = [f"experiment={name}", "data=ntuh", f"data.path={ntuh_dir}", "cv=kfold", "cv.folds=4"]
    assert train([*BRIEF, *settings]).metrics["summary"]["r"]["mean"] >= least_r
