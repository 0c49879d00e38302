"""The response of single patients and of a cohort, on simulated patients whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from doa_dl.errors import UserError
from doa_dl.pkpd import effect_site_concentration, fit_population, fit_response, sigmoid_emax
from doa_dl.pkpd.response import Observed

TIME_S = np.arange(0, 4800, 10.0)
GAS = np.select([TIME_S < 200, TIME_S < 1200, TIME_S < 2000, TIME_S < 3400], [0, 2.8, 1.2, 2.0], 0.0)
TYPICAL = {"ke0_per_min": 0.25, "ec50": 1.3, "gamma": 3.0}


def wobble(rng):
    return signal.lfilter([1.3], [1, -0.9], rng.standard_normal(len(TIME_S)))


def patient(seed, gas=GAS):
    rng = np.random.default_rng(seed)
    ke0_per_min, ec50, gamma = np.array(list(TYPICAL.values())) * np.exp(rng.normal(0, 0.3, 3))
    index = sigmoid_emax(effect_site_concentration(TIME_S, gas, ke0_per_min), 92, 25, ec50, gamma) + wobble(rng)
    return TIME_S, gas, TIME_S, index.clip(0, 100)


def test_the_derivatives_are_those_of_the_curve():
    observed, point = Observed(*patient(0)), np.array([-1.2, 0.2, 1.0, 90, 20])
    plain = [(observed.misfit(point + step) - observed.misfit(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(observed.slopes(point), np.transpose(plain), atol=0.01)


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(-30, 30), st.floats(0.01, 1))
def test_an_index_within_its_scale_gets_a_curve_within_it(seed, slope, change):
    gas = 2 + change * np.sin(TIME_S / 500)
    fit = fit_response(TIME_S, gas, TIME_S, (50 + slope * (gas - 2) + wobble(np.random.default_rng(seed))).clip(0, 100))
    assert 0 <= min(fit.emin, fit.emax) <= max(fit.emin, fit.emax) <= 100


def test_an_index_on_another_scale_is_not_held_to_that_of_bis():
    index = sigmoid_emax(effect_site_concentration(TIME_S, GAS, 0.25), -20, 300, 1.3, 3)
    fit = fit_response(TIME_S, GAS, TIME_S, index)
    assert (fit.emax, fit.emin) == pytest.approx((-20, 300), abs=0.1)
    assert fit_response(TIME_S, GAS, TIME_S, index, limits=(-50, 280)).emin <= 280


def test_a_population_finds_its_typical_values_and_holds_a_flat_operation_near_them():
    steady = 2 + 0.05 * (TIME_S > 2000)
    population = fit_population({str(seed): patient(seed) for seed in range(30)} | {"flat": patient(99, steady)})
    for name, truth in TYPICAL.items():
        typical = population.typical[name]
        assert truth / 1.4 < typical.low < truth < typical.high < truth * 1.4
        assert typical.spread == pytest.approx(0.3, abs=0.1)
    flat = population.fits.pop("flat")
    assert flat.at_bound
    assert fit_response(*patient(99, steady)).at_bound
    assert flat.ke0_per_min == pytest.approx(0.25, rel=0.3)
    assert np.mean([fit.at_bound for fit in population.fits.values()]) < 0.1


def test_the_cases_of_one_patient_count_once():
    cases = {f"{seed}-{visit}": patient(seed) for seed in range(6) for visit in range(3)}
    by_case, by_patient = (fit_population(cases, own).typical["ec50"] for own in (None, {key: key[0] for key in cases}))
    assert by_patient.high - by_patient.low > 1.3 * (by_case.high - by_case.low)
    with pytest.raises(UserError, match="at least 3 patients"):
        fit_population(cases, dict.fromkeys(cases, "one"))
