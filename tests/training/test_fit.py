import numpy as np
import pytest
import torch

from doa_dl.data.folds import Fold
from doa_dl.labels.base import reference_during, targets_at
from doa_dl.metrics import jackknife_pk
from doa_dl.models.sdae_lstm import SparseDenoisingAutoencoder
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
    model, epochs = fit_fold(
        compose([*BRIEF, "experiment=lstm", "trainer.max_epochs=30", "patience=1"]).fit, cases, FOLD, tmp_path
    )
    assert len(epochs) < 30
    series = cases[2].cached.series()
    with torch.no_grad():
        index = model.network(torch.from_numpy(series.values[series.status == 0])[None])[0][0, :, 0]
    target = targets_at(reference_during(model.label, cases[2].tracks, cases[2].duration_s), series.time_s, 5)
    expected = jackknife_pk(index, target[series.status == 0])
    best = epochs[np.argmin([epoch["fit/val_mae"] for epoch in epochs])]
    assert (best["fit/val_pk/p2"], best["fit/val_pk_se/p2"]) == pytest.approx((expected.pk, expected.standard_error))
