"""The four states as classes. All of it is simulated."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.calibration import calibration_curve
from sklearn.metrics import confusion_matrix

from doa_dl.errors import UserError
from doa_dl.metrics.states import PROBABILITIES, STATES, as_state_centres, state_of
from doa_dl.models.state_classes import StateClasses
from doa_dl.monitor import Monitor
from doa_dl.recordings import Track
from doa_dl.runs import load_model, train
from tests.helpers import BRIEF, EXAMPLES, assert_same_readings

SETTINGS = [*BRIEF, "label=bis"]


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6), st.floats(20, 100), st.floats(0, 100, width=32))
def test_the_probabilities_sum_to_one_and_the_loss_is_their_logarithm(weights, index, target):
    head, index = StateClasses().double(), torch.tensor([index], dtype=torch.float64)
    head.shifts.data, head.log_widths.data = torch.tensor(weights, dtype=torch.float64).view(2, 3)
    with torch.no_grad():
        probabilities, loss = head(index).numpy(), head.cross_entropy(index, index.new_tensor([target]))
    assert (probabilities.min() >= 0, probabilities.sum()) == (True, pytest.approx(1))
    assert np.exp(-float(loss)) == pytest.approx(probabilities[state_of(np.array(target))], abs=1e-9)


def test_the_scores_are_those_of_scikit_learn_and_beat_the_commonest_state(simulated):
    run = train([*SETTINGS, "experiment=lstm", "states=alone", "trainer.max_epochs=12"], simulated)
    points = run.predictions().dropna()
    given, truth = points[list(PROBABILITIES)].to_numpy(), state_of(points["reference"].to_numpy())
    classes, summary = run.metrics["classes"], run.metrics["summary"]
    assert classes["confusion"] == confusion_matrix(truth, given.argmax(1), labels=range(4)).tolist()
    assert summary["class_accuracy"]["mean"] == pytest.approx(np.mean(given.argmax(1) == truth))
    assert summary["class_accuracy"]["mean"] > np.bincount(truth).max() / len(truth) + 0.2
    for place, state in enumerate(STATES):
        observed, stated = calibration_curve(truth == place, (given[:, place] + 1e-9).clip(max=1), n_bins=10)
        found = [(own["observed"], own["probability"]) for own in classes["calibration"][state]]
        np.testing.assert_allclose(found, np.column_stack([observed, stated]), atol=1e-6)
    assert "States as classes" in (run.path / "report.html").read_text()


@pytest.mark.parametrize(
    "method",
    [
        "model=sdae_lstm",
        "model=mlp",
        "model=tiny",
        "experiment=waveform_net",
        "experiment=doa_net model.hidden_size=16 loader.crop_s=60",
    ],
)
def test_any_network_learns_them_and_streams_them(simulated, method):
    settings = [*SETTINGS, "cv=none", "states=beside", f"plugins=[{EXAMPLES}/my_lab.py]", *method.split()]
    model = load_model(path := train(settings, simulated, EXAMPLES / "conf").path)
    assert model.network.state_classes.log_widths.abs().min() > 0
    recording = replace(simulated["p0"], eeg_uv=simulated["p0"].eeg_uv[: 60 * 128])
    table = model.predict(recording)
    np.testing.assert_allclose(table[list(PROBABILITIES)].sum(axis=1), table["status"] == "ok", atol=1e-3)
    assert_same_readings(Monitor(path, 128).push(recording.eeg_uv), table)


@pytest.mark.parametrize(("states", "same"), [("alone", True), ("beside", False)])
def test_alone_it_learns_nothing_finer_than_the_state(simulated, states, same):
    coarse = {
        name: replace(
            own, tracks={"bis": Track(own.tracks["bis"].time_s, as_state_centres(own.tracks["bis"].values) + 3)}
        )
        for name, own in simulated.items()
    }
    first, second = (
        load_model(train([*SETTINGS, "cv=none", f"states={states}"], own).path).network for own in (simulated, coarse)
    )
    assert torch.equal(first.head.weight, second.head.weight) == same


def test_a_trained_model_gains_them_by_fine_tuning(quick_run, simulated):
    tuned = train([*SETTINGS, "cv=none", f"init_from={quick_run.path}", "states=beside"], simulated)
    assert load_model(tuned.path).network.reported == ("index", *PROBABILITIES)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("label=effect_site", "set label=bis"),
        ("model=knn", "is no network"),
        ("states=true", "one of beside, alone"),
    ],
)
def test_they_are_never_ignored(override, message):
    with pytest.raises(UserError, match=message):
        train([*SETTINGS, "states=beside", override])
