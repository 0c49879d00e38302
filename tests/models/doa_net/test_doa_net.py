"""doa_net's parts, on simulated signals. The shipped weights are tested in test_pretrained.py."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Trainer
from scipy import linalg, stats

from doa_dl.data import EegDataModule
from doa_dl.data.batches import MarkedBatch
from doa_dl.features.baseline import BaselineColumns
from doa_dl.features.columns import Columns
from doa_dl.features.faults.mixture import FAMILIES
from doa_dl.models import DoaNet
from doa_dl.models.doa_net.baseline import Baseline
from doa_dl.models.doa_net.intervals import Calibration, quantile_loss
from doa_dl.models.doa_net.muon import Muon, orthogonalised
from doa_dl.models.doa_net.past import Averages, Blocks, EachRow
from doa_dl.runs import load_model, train
from doa_dl.runs.checking import check
from doa_dl.settings.composition import compose
from tests.helpers import BRIEF

COLUMNS = ["power_30_43hz_db", "level_db"]
SMALL = ["experiment=doa_net", "model.hidden_size=24", "loader.batch_size=8", "loader.steps_per_epoch=6"]


def test_averages_are_those_of_a_plain_loop():
    weights, trust, values = torch.rand(3, 4), torch.rand(2, 9, 5, 1), torch.randn(2, 9, 5, 6)
    _, means = Blocks().average(Averages(weights), torch.cat([trust, trust * values], -1))
    for time in range(9):
        ages = range(min(4, time + 1))
        total = sum(weights[1, age] * trust[:, time - age] for age in ages)
        expected = sum(weights[1, age] * (trust * values)[:, time - age] for age in ages) / (total + 0.01)
        torch.testing.assert_close(means[:, time, :, 1], expected)


@given(st.integers(1, 400), st.sampled_from([20, 62, 110]), st.sampled_from([0, 4, 60]), st.booleans())
def test_it_reads_the_same_in_any_chunks_and_as_it_was_trained(rows, memory_s, context_s, as_configured):
    torch.manual_seed(0)
    settings = {"baseline": True, "marks_suppression": True, "waking_chance": 0.3} if as_configured else {}
    model = DoaNet(
        columns=COLUMNS, is_bis=True, hidden_size=16, lags_s=[0, 15], memory_s=memory_s, context_s=context_s, **settings
    )
    model.knows_amplifiers.fill_(True)
    features = torch.randn(2, 400, 2)
    with torch.no_grad():
        first, state = model.eval()(features[:, :rows])
        chunked = torch.cat([first, model(features[:, rows:], state)[0]], 1) if rows < 400 else first
        whole = model._both_read(features.transpose(0, 1)[None], Blocks(), torch.zeros(3))[0].mean(0).transpose(0, 1)
    torch.testing.assert_close(chunked[:, 4::5][..., [0, 3]], whole, atol=1e-4, rtol=0)


def test_the_baseline_is_that_of_a_plain_loop_and_forgets_after_half_an_hour():
    rng = np.random.default_rng(0)
    level_db = rng.normal(0, 3, 2500) - 20 * (np.arange(2500) < 100)
    fast_db = level_db + rng.normal(-15, 2, 2500)
    features = torch.tensor(np.column_stack([fast_db - level_db, level_db]))[None, :, None].float()
    baseline = Baseline(BaselineColumns(Columns(COLUMNS)))
    found = baseline(features, EachRow(None), torch.zeros(3))[0, :, 0]
    for end in (20, 333, 1800, 1850, 2500):
        ends = [one for one in range(end, end - 1800, -5) if one >= 20]
        floor_db = min(10 * np.log10(np.mean(10 ** (fast_db[one - 20 : one] / 10))) for one in ends)
        usual_db = level_db[max(0, end - 1800) : end].mean()
        expected_db = [
            floor_db + 15,
            fast_db[end - 5 : end].mean() - floor_db,
            level_db[end - 5 : end].mean() - usual_db,
        ]
        np.testing.assert_allclose(5 * found[end - 1, :3].sinh(), expected_db, atol=0.01)

    # A crop that is told what came before reads as the whole recording does.
    earlier = torch.tensor([float(5 * found[599, 0].sinh() - 15), level_db[:600].mean(), 600]).float()
    in_crop = baseline(features[:, 600:780], Blocks(), earlier)[0, :, 0]
    torch.testing.assert_close(in_crop, found[604:780:5], atol=1e-3, rtol=0)


def test_the_quantile_loss_and_the_calibration_find_the_quantiles():
    torch.manual_seed(0)
    sds, calibration, reach = 0.1 + torch.rand(20_000, 1), Calibration(), stats.norm.ppf(0.95)
    errors = sds * torch.randn_like(sds)
    factors = np.linspace(1, 2.5, 151)
    losses = [quantile_loss(factor * sds.expand(-1, 2), errors).mean() for factor in factors]
    assert factors[np.argmin(losses)] == pytest.approx(reach, abs=0.05)

    too_narrow = (sds - 0.1).expand(-1, 2)
    assert calibration(too_narrow).isnan().all()
    calibration.fit(too_narrow, errors, sds[:, 0] < 0.3)
    np.testing.assert_allclose(calibration.line, [0.1 * reach, reach], atol=0.05)
    assert calibration.usual_width.item() == pytest.approx(2 * 0.2 * reach, rel=0.1)


@pytest.mark.parametrize("shape", [(2, 12, 30), (2, 30, 12)])
def test_orthogonalising_keeps_the_directions_and_evens_out_their_sizes(shape):
    matrices = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    for matrix, found in zip(matrices.numpy(), orthogonalised(matrices).numpy(), strict=True):
        assert 0.6 < linalg.svdvals(found).min() < linalg.svdvals(found).max() < 1.25
        np.testing.assert_allclose(linalg.polar(found)[0], linalg.polar(matrix)[0], atol=1e-3)


def test_muon_is_adamw_for_all_but_matrices_and_resumes():
    def fitted(kind, steps, start=None):
        torch.manual_seed(0)
        weights, goals = (
            [torch.zeros(2, 10, 10), torch.zeros(2, 1, 10)],
            [torch.randn(2, 10, 10), torch.randn(2, 1, 10)],
        )
        weights = [weight.detach().clone().requires_grad_() for weight in (start[0] if start else weights)]
        optimizer = kind(weights, lr=0.05)
        if start:
            optimizer.load_state_dict(start[1])
        for _ in range(steps):
            optimizer.zero_grad()
            sum((weight - goal).square().sum() for weight, goal in zip(weights, goals, strict=True)).backward()
            optimizer.step()
        return weights, optimizer.state_dict(), goals

    weights, _, goals = fitted(Muon, 200)
    assert (weights[0] - goals[0]).abs().mean() < 0.1
    torch.testing.assert_close(weights[1], fitted(torch.optim.AdamW, 200)[0][1])
    torch.testing.assert_close(fitted(Muon, 10, fitted(Muon, 10))[0], fitted(Muon, 20)[0])


def test_a_calibration_member_learns_nothing_from_its_patients_or_its_families(simulated):
    data = EegDataModule.from_recordings(simulated, overrides=SMALL)
    model = DoaNet.for_data(data)
    model.begin_fit(data)
    clean = MarkedBatch.of(next(iter(data.train_dataloader())))

    def learners(patient, families):
        model.zero_grad()
        batch = clean._replace(patient=0 * clean.patient + patient, families=families.expand_as(clean.families))
        model.stage_loss(batch).backward()
        return [bool(sum(weight.grad[member].abs().sum() for weight in model.parameters())) for member in range(3)]

    none = torch.zeros(len(FAMILIES), dtype=torch.bool)
    assert sorted(model.held_out_by.tolist()) == [-1, 1, 2]
    assert model.unseen_families.sum(1).tolist() == [0, 1, 1]
    for patient, member in enumerate(model.held_out_by.tolist()):
        assert learners(patient, none) == [own != member for own in range(3)]
    assert learners(model.held_out_by.argmin(), model.unseen_families[2]) == [True, True, False]


def test_on_a_plain_trainer_it_gives_all_its_outputs(simulated):
    data = EegDataModule.from_recordings(simulated, test=["p0"], overrides=SMALL)
    model, trainer = DoaNet.for_data(data), Trainer(max_epochs=2, barebones=True)
    trainer.fit(model, data)
    shown = trainer.predict(model, data)[0].query("status == 'ok'")
    assert len(shown) > 500
    assert shown[list(model.outputs)].notna().all(axis=None)
    assert shown.eval("lower <= index <= upper").all()


def test_it_gives_no_ratio_that_it_was_not_taught(simulated):
    settings = [*SMALL, *BRIEF, "cv=none", "trainer.max_epochs=1"]
    untaught, of_gas = (
        load_model(train([*settings, *own], simulated).path).predict(simulated["p0"])
        for own in (["label=bis", "faults=none"], ["label=effect_site"])
    )
    assert untaught["index"].notna().any()
    assert untaught[["suppression_ratio", "suppressed"]].isna().all(axis=None)
    assert "suppression_ratio" not in of_gas


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        (["label=bis"], {"flat_uv", "lowest_sfreq"}),
        (["label=effect_site"], {"lowest_sfreq"}),
        (["label=bis", "faults.filter=0"], {"flat_uv"}),
        (["label=bis", "faults.clean_share=1"], set()),
    ],
)
def test_it_admits_only_the_rates_and_the_quiet_that_its_faults_teach(settings, kept):
    method = check(compose([*SMALL, *settings])).settings.method
    assert {"flat_uv", "lowest_sfreq"} & set(method.preprocess) == kept
