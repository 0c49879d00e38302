"""A model is scored as it was trained: on the span of its crops, and with what training computed."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Trainer
from torch import nn

from doa_dl.data import EegDataModule
from doa_dl.models import GradientModel, Lstm
from doa_dl.models.consistency import cautions_of
from doa_dl.models.span import SlidingSpan, sliding_span
from doa_dl.monitor import Monitor
from doa_dl.runs import export, load_model, train
from tests.helpers import BRIEF, EXAMPLES, assert_same_readings

CROP_ROWS = 12
SETTINGS = [*BRIEF, "label=bis", "cv=kfold", "cv.folds=2", "loader.crop_s=60"]


@pytest.fixture
def data(simulated):
    return EegDataModule.from_recordings(simulated, overrides=["loader.crop_s=60"])


def prepared(kind, data, **settings):
    torch.manual_seed(0)
    model = kind.for_data(data, **settings)
    model.begin_fit(data)
    return model


def plain_model(read):
    """A linear model, whose standardised output passes through `read(model, outputs)`."""

    class Plain(GradientModel):
        def __init__(self, **shared):
            super().__init__(**shared)
            self.layer = nn.Linear(self.input_size, 1)

        def estimate(self, scaled, state):
            return read(self, self.layer(scaled)), state

    return Plain


def test_a_transformer_reads_each_row_as_the_last_of_a_crop_in_every_form(simulated, tmp_path):
    plugin = [f"plugins=[{EXAMPLES}/attention_plugin.py]", "model=attention"]
    run = train([*SETTINGS, *plugin], simulated, EXAMPLES / "conf")
    assert len(run.metrics["cautions"]) == 1  # of simulated data
    recording, model = simulated[run.metrics["folds"][0]["test"][0]], load_model(run.path / "folds" / "fold01")
    table = model.predict(recording)

    rows = torch.from_numpy(model.pipeline.extract(recording).values)
    model.network.train().input_noise_sd = 0
    expected = [model.network(rows[None, max(0, stop - CROP_ROWS) : stop])[0][0, -1, 0].item() for stop in (5, 13, 160)]
    np.testing.assert_allclose(table["index"][[4, 12, 159]], np.clip(expected, 0, 100), atol=1e-3)
    points = run.predictions().query("recording == @run.metrics['folds'][0]['test'][0]").set_index("time_s")
    np.testing.assert_allclose(points["index"][table["time_s"][:-1]], table["index"][:-1], atol=1e-3)

    export(run.path / "folds" / "fold01", tmp_path / "model.onnx")
    for form in (run.path / "folds" / "fold01", tmp_path / "model.onnx"):
        assert_same_readings(Monitor(form, recording.sfreq).push(recording.eeg_uv), table)


class Sums(nn.Module):
    columns, label_mean = ["x"], torch.zeros(())

    def forward(self, features):
        return features.cumsum(1), ()


@given(st.integers(1, 7), st.lists(st.integers(1, 9), min_size=1, max_size=5))
def test_a_span_is_a_moving_window_however_the_rows_arrive(rows, chunks):
    values = torch.arange(1.0, sum(chunks) + 1)
    span, state, parts = SlidingSpan(Sums(), rows), None, []
    for chunk in values[None, :, None].split(chunks, dim=1):
        outputs, state = span(chunk, state)
        parts.append(outputs.flatten())
    np.testing.assert_allclose(torch.cat(parts), np.convolve(values, np.ones(rows))[: len(values)])


@pytest.mark.parametrize(
    ("read", "settings", "rows"),
    [
        (lambda _, x: x, {}, None),
        (lambda _, x: x.cummax(1).values, {}, CROP_ROWS),
        (lambda _, x: x + torch.arange(x.shape[1])[:, None] / 10, {}, CROP_ROWS),  # it knows its place alone
        (lambda _, x: x.cummax(1).values, {"span_s": 20}, 4),
    ],
)
def test_the_span_is_found_or_declared(data, read, settings, rows):
    span = sliding_span(prepared(plain_model(read), data, **settings))
    assert (span and span.rows) == rows


class Counting(Lstm):
    """It adds the time since its start, which a crop hardly shows."""

    def initial_state(self, batch_size):
        return *super().initial_state(batch_size), torch.zeros(batch_size, 1, 1)

    def estimate(self, scaled, state):
        index, memory = super().estimate(scaled, state[:2])
        count = state[2] + torch.arange(1, scaled.shape[1] + 1)[:, None]
        return index + count / 30, (*memory, count[:, -1:])


def test_a_state_that_drifts_is_a_caution_which_a_span_takes_away(data):
    (caution,) = cautions_of(prepared(Counting, data), data)
    assert "state drifts" in caution
    assert "+model.span_s=60" in caution
    assert not cautions_of(prepared(Counting, data, span_s=60), data)


@pytest.mark.parametrize(
    ("read", "cause"),
    [
        (lambda model, x: x + 0.5 * model.training, "self.training"),
        (lambda model, x: nn.functional.dropout(x, 0.5, model.training), None),
        (lambda model, x: x + model.training * torch.randn_like(x), None),
    ],
)
def test_a_mode_that_computes_something_else_is_a_caution_and_noise_is_none(data, read, cause):
    cautions = cautions_of(prepared(plain_model(read), data), data)
    assert [cause in caution for caution in cautions] == ([True] if cause else [])


def test_a_norm_with_stale_statistics_is_named_in_the_report_and_left_as_it_was(simulated, tmp_path):
    class Stale(GradientModel):
        name = "stale"

        def __init__(self, **shared):
            super().__init__(**shared)
            self.layer, self.norm = nn.Linear(self.input_size, 1), nn.BatchNorm1d(1, momentum=1e-6)

        def estimate(self, scaled, state):
            return self.norm(3 + self.layer(scaled).mT).mT, state

    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "stale.yaml").write_text("name: stale\n")
    run = train([*SETTINGS, "model=stale"], simulated, tmp_path)
    assert "running statistics of norm" in run.metrics["cautions"][-1]
    assert "3 of 3 fits" in (run.path / "report.html").read_text()
    assert load_model(run.path).network.norm.num_batches_tracked == 3 * 8


def test_a_norm_whose_statistics_serve_better_than_a_batchs_is_no_caution(data):
    class Normed(GradientModel):
        def __init__(self, **shared):
            super().__init__(**shared)
            self.layers = nn.Sequential(nn.Linear(self.input_size, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 1))

        def estimate(self, scaled, state):
            return self.layers(scaled.flatten(0, 1)).unflatten(0, scaled.shape[:2]), state

    torch.manual_seed(0)
    Trainer(max_epochs=3, barebones=True).fit(model := Normed.for_data(data), data)
    assert not model.fit_cautions
