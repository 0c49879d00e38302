import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PyTCI.models import propofol as pytci
from PyTCI.models import remifentanil as pytci_remifentanil
from scipy import integrate

from doa_dl.errors import UserError, UserNotice
from doa_dl.pkpd import fit_response, propofol_effect_site, propofol_plasma, remifentanil_effect_site, sigmoid_emax
from doa_dl.pkpd.covariates import covariates_in, read_covariates
from doa_dl.pkpd.infusions import concentrations
from doa_dl.pkpd.pk_models import MODELS, compartments_of
from doa_dl.pkpd.volatiles import mac_percent

MAN = {"age": 40, "weight_kg": 80, "height_cm": 180, "sex": "male"}
WOMAN = {"age": 72, "weight_kg": 58, "height_cm": 160, "sex": "female"}
CHILD = {"age": 5, "weight_kg": 19, "height_cm": 110, "sex": "female"}
TIME_S = np.array([0, 45, 100, 400, 401, 1500, 3600, 7200, 9000.0])
RATES = np.array([200, 0, 14, 40, 9, 6, 0, 0, 0.0])


def integrated(body, time_s, rates, compartment=3):
    (v1, v2, v3), (elimination, q2, q3) = body.volumes_l, body.clearances_l_per_min

    def slopes(_, state, rate):
        c1, c2, c3, effect = state
        into_2, into_3 = q2 * (c1 - c2), q3 * (c1 - c3)
        central = (rate - elimination * c1 - into_2 - into_3) / v1
        return central, into_2 / v2, into_3 / v3, body.ke0_per_min * (c1 - effect)

    states = [np.zeros(4)]
    for step_s, rate in zip(np.diff(time_s), rates, strict=False):
        solved = integrate.solve_ivp(slopes, (0, step_s / 60), states[-1], args=(rate,), rtol=1e-10, atol=1e-12)
        states.append(solved.y[:, -1])
    return np.array(states)[:, compartment]


@pytest.mark.parametrize("model", MODELS["propofol"])
@pytest.mark.parametrize("patient", [MAN, WOMAN])
def test_it_equals_a_plain_integration(model, patient):
    expected = integrated(compartments_of("propofol", model, patient), TIME_S, RATES)
    np.testing.assert_allclose(propofol_effect_site(TIME_S, RATES, model, **patient), expected, rtol=1e-7)
    in_plasma = integrated(compartments_of("propofol", model, patient), TIME_S, RATES, compartment=0)
    np.testing.assert_allclose(propofol_plasma(TIME_S, RATES, model, **patient), in_plasma, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "patient"),
    [("minto", MAN), ("minto", WOMAN), *(("eleveld", one) for one in (MAN, WOMAN, CHILD, WOMAN | {"age": 30}))],
)
def test_remifentanil_has_the_constants_of_pytci_and_equals_a_plain_integration(model, patient):
    arguments = patient["age"], patient["weight_kg"], patient["height_cm"], patient["sex"][0]
    peer, body = getattr(pytci_remifentanil, model.title())(*arguments), compartments_of("remifentanil", model, patient)
    per_s = np.array([*np.divide(body.clearances_l_per_min, body.volumes_l[0]), body.ke0_per_min]) / 60
    np.testing.assert_allclose(body.volumes_l, [peer.v1, peer.v2, peer.v3], rtol=4e-3)  # it rounds the lean mass
    np.testing.assert_allclose(per_s, [peer.k10, peer.k12, peer.k13, peer.keo], rtol=4e-3)
    expected = integrated(body, TIME_S, RATES)
    np.testing.assert_allclose(remifentanil_effect_site(TIME_S, RATES, model, **patient), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "patient", "opioids"),
    [
        *((model, patient, False) for model in MODELS["propofol"] for patient in (MAN, WOMAN)),
        ("eleveld", WOMAN, True),
        ("eleveld", CHILD, False),
    ],
)
def test_it_agrees_with_pytci(model, patient, opioids):
    arguments = patient["age"], patient["weight_kg"], patient["height_cm"], patient["sex"][0]
    peer = pytci.Marsh(arguments[1]) if model == "marsh" else getattr(pytci, model.title())(*arguments)
    if opioids:
        peer.with_opiates()
    if model == "marsh":
        peer.k31 = 0.0033 / 60  # it has 0.0031, which does not fit its own volumes
    if model == "eleveld":  # it divides the maturation of Q2 by the reference patient's, unlike two other packages
        weeks = 40 + 52 * patient["age"]
        peer.Q2 = 1.75 * (peer.v2 / 25.5) ** 0.75 * (1 + 1.3 * 68.3 / (weeks + 68.3))
        peer.Q3 *= np.exp(-0.0138 * patient["age"] * 0.75 * opioids)  # and it leaves Q3 as it was without opioids
        peer.from_clearances()
    peer.set_integrator("exact")
    expected = [0]
    for step_s, rate in zip(np.diff(TIME_S), RATES, strict=False):
        peer.giveoverseconds(rate / 60, step_s)
        expected.append(peer.xeo)
    found = propofol_effect_site(TIME_S, RATES, model, **patient, opioids=opioids)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_the_published_reference_patients():
    eleveld = compartments_of("propofol", "eleveld", {"age": 35, "weight_kg": 70, "height_cm": 170, "sex": "M"})
    assert eleveld.volumes_l == pytest.approx((6.28, 25.5, 273))
    assert eleveld.clearances_l_per_min == pytest.approx((1.79, 1.83, 1.11), abs=0.005)
    assert mac_percent("isoflurane", 60) == pytest.approx(1.03, abs=0.005)
    assert mac_percent("sevoflurane", 50) / mac_percent("sevoflurane", 40) == pytest.approx(0.94, abs=0.001)


@given(
    st.lists(st.tuples(st.floats(0, 3000), st.floats(0, 300)), min_size=2, max_size=12),
    st.sampled_from(list(MODELS["propofol"])),
    st.floats(0.05, 0.95),
)
def test_it_is_linear_causal_and_the_same_at_any_spacing(changes, model, share):
    steps_s, rates = np.array(changes).T
    time_s = steps_s.cumsum()
    whole = propofol_effect_site(time_s, rates, model, **MAN)
    np.testing.assert_allclose(propofol_effect_site(time_s, 3 * rates, model, **MAN), 3 * whole, atol=1e-9)
    np.testing.assert_allclose(propofol_effect_site(time_s[:-1], rates[:-1], model, **MAN), whole[:-1], atol=1e-9)
    finer_s = np.insert(time_s, 1, time_s[0] + share * (time_s[1] - time_s[0]))
    finer = propofol_effect_site(finer_s, np.insert(rates, 1, rates[0]), model, **MAN)
    np.testing.assert_allclose(np.delete(finer, 1), whole, atol=1e-9)


def test_a_bolus_is_the_limit_of_a_short_infusion_and_a_long_one_settles():
    short = propofol_effect_site([0, 0.01, 90], [600_000, 0, 0], **MAN)[-1]
    assert propofol_effect_site([0, 90], [0, 0], **MAN, bolus_mg=[100, 0])[-1] == pytest.approx(short, rel=1e-4)
    settled = propofol_effect_site([0, 1e8], [10, 10], "marsh", weight_kg=70)[-1]
    assert settled == pytest.approx(10 / (0.119 * 0.228 * 70))


def test_a_ke0_that_equals_a_rate_of_the_body():
    body = compartments_of("propofol", "marsh", MAN)
    (v1, v2, v3), (elimination, q2, q3) = body.volumes_l, body.clearances_l_per_min
    system = [[(elimination + q2 + q3) / v1, -q2 / v1, -q3 / v1], [-q2 / v2, q2 / v2, 0], [-q3 / v3, 0, q3 / v3]]
    ke0 = np.linalg.eigvals(system).real.max()
    at, near = (propofol_effect_site(TIME_S, RATES, "marsh", **MAN, ke0_per_min=k) for k in (ke0, 1.0001 * ke0))
    np.testing.assert_allclose(at, near, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"age": None}, "schnider model needs the patient's age"),
        ({"sex": None, "height_cm": float("nan")}, "sex and height_cm"),
        ({"sex": 1}, "male or female"),
        ({"height_cm": 1.8}, "height_cm must be a number from 20"),
        ({"weight_kg": -80}, "weight_kg must be"),
        ({"weight_kg": 180, "height_cm": 80}, "do not fit one body"),
        ({"age": 104}, "under zero"),
        ({"model": "minto"}, "one of marsh, schnider, eleveld"),
        ({"opioids": True}, "only the eleveld"),
        ({"time_s": [0, 60, 30]}, "out of order"),
        ({"rate_mg_per_min": [5, -1, 0]}, "must not be negative"),
        ({"rate_mg_per_min": [5, np.nan, 0]}, "no missing value"),
        ({"rate_mg_per_min": [5, 0]}, "shape"),
        ({"ke0_per_min": 0}, "above 0"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(UserError, match=message):
        propofol_effect_site(**{"time_s": [0, 30, 60], "rate_mg_per_min": [5, 5, 0], **MAN, **changes})


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("schnider", {"weight_kg": 100, "height_cm": 160, "sex": "female"}, "turns over"),
        ("schnider", {"age": 12}, "age is outside"),
        ("marsh", {"age": 8}, "age is outside"),
        ("eleveld", {"weight_kg": 170}, "weight_kg is outside"),
        ("eleveld", {"weight_kg": 120, "height_cm": 160, "age": 12}, None),
        ("schnider", {"weight_kg": 100, "height_cm": 160}, None),
    ],
)
def test_a_patient_outside_the_range_warns(model, changes, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserNotice)
        propofol_effect_site([0, 60], [10, 10], model, **MAN | changes)
    assert [message in str(one.message) for one in caught] == [True] * bool(message)


def test_covariates_as_tables_write_them():
    row = {"Age (years)": ">89", "Gender": "F", "Weight (lb)": "110", "height_m": "1,62", "age_group": "old", "id": "7"}
    found = read_covariates(covariates_in(row), ["age", "sex", "weight_kg", "height_cm"], "a test")
    assert found == {"age": 90, "sex": "female", "weight_kg": pytest.approx(49.895, abs=1e-3), "height_cm": 162}


def test_the_response_to_propofol_is_recovered_after_a_bolus_too():
    time_s = np.arange(0, 2400, 2.0)
    rates, boluses = np.where((time_s > 300) & (time_s < 1300), 12.0, 0), 150.0 * (time_s == 60)
    plasma, effect_site = concentrations(compartments_of("propofol", "schnider", MAN), time_s, rates, boluses, 0.3)
    index = sigmoid_emax(effect_site, 95, 10, 2.6, 2.5)
    fit = fit_response(time_s, plasma, time_s, index)
    assert (fit.ke0_per_min, fit.ec50, fit.gamma) == pytest.approx((0.3, 2.6, 2.5), rel=0.05)
    direct = fit_response(time_s, effect_site, time_s, index, at_effect_site=True)
    assert (direct.ec50, direct.gamma) == pytest.approx((2.6, 2.5), rel=1e-3)
    assert np.isnan(direct.ke0_per_min)
