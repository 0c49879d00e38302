import numpy as np
import pandas as pd
import pytest
import torch

from doa_dl.callbacks import MakeLabels, PatientPk
from doa_dl.data.folds import Fold
from doa_dl.labels.base import reference_during, targets_at
from doa_dl.metrics import jackknife_pk
from doa_dl.models.sdae_lstm import SparseDenoisingAutoencoder
from doa_dl.models.trained import TrainedModel
from doa_dl.runs import train
from doa_dl.settings.composition import compose
from doa_dl.training.fitting import fit_fold
from tests.helpers import BRIEF, cases_of

FOLD = Fold("fold", 0, 0, ("p0", "p1"), ("p2",))


@pytest.fixture
def cases(simulated, tmp_path):
    return cases_of(simulated)


def test_the_sparsity_penalty_is_the_bernoulli_divergence():
    layer, x = SparseDenoisingAutoencoder(5, 7, masking=0), torch.randn(2, 9, 5)
    _, divergence = layer.losses(x, torch.ones(2, 9, dtype=torch.bool), sparsity=0.1)
    bernoulli = torch.distributions.Bernoulli
    expected = torch.distributions.kl_divergence(bernoulli(0.1), bernoulli(layer(x).mean((0, 1)))).mean()
    torch.testing.assert_close(divergence, expected)


def test_the_callback_logs_the_pk_of_the_best_epoch_whose_weights_are_kept(cases, tmp_path):
    fitted = fit_fold(
        compose([*BRIEF, "experiment=lstm", "trainer.max_epochs=30", "patience=1"]).fit, cases, FOLD, tmp_path
    )
    model, epochs = TrainedModel(fitted.network), fitted.epochs
    assert len(epochs) < 30
    series = cases[2].cached.series()
    with torch.no_grad():
        index = model.network(torch.from_numpy(series.values[series.status == 0])[None])[0][0, :, 0]
    target = targets_at(reference_during(model.label, cases[2].tracks, cases[2].duration_s), series.time_s, 5)
    expected = jackknife_pk(index, target[series.status == 0])
    best = epochs[np.argmin([epoch["fit/val_mae"] for epoch in epochs])]
    assert (best["fit/val_pk/p2"], best["fit/val_pk_se/p2"]) == pytest.approx((expected.pk, expected.standard_error))


@pytest.mark.parametrize("how", ["stack=4", "stack=null scoring=own_epochs", "model=linear"])
def test_each_fold_is_tested_by_a_trainer_whose_scores_are_the_reports(simulated, monkeypatch, how):
    hooks = []
    monkeypatch.setattr(PatientPk, "on_test_end", lambda *_: hooks.append("scored"))
    monkeypatch.setattr(MakeLabels, "on_fit_start", lambda *_: hooks.append("labelled"))
    run = train([*BRIEF, "label=bis", "logger=csv", *how.split()], simulated)
    assert (hooks.count("scored"), hooks.count("labelled")) == (3, 1 if how == "stack=4" else 4)
    for fold in run.metrics["folds"][:-1]:
        logged = pd.read_csv(run.path / "folds" / fold["name"] / "csv" / "version_0" / "metrics.csv")
        for key in ("mae", "pk"):
            reported = run.metrics["patients"][fold["test"][0]][key]
            assert logged[f"test_{key}"].dropna().tolist() == pytest.approx([reported], rel=1e-6)
        assert how == "model=linear" or logged["learning_rate"].dropna().between(1e-3, 0.035).tolist() == [True] * 3
