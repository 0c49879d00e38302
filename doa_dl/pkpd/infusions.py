"""The concentration of propofol or remifentanil from its doses, solved exactly."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from doa_dl.errors import require, warn
from doa_dl.pkpd.effect_site import decaying_sum
from doa_dl.pkpd.pk_models import Compartments, compartments_of, range_doubts


def propofol_effect_site(
    time_s: ArrayLike,
    rate_mg_per_min: ArrayLike,
    model: str = "schnider",
    age: float | None = None,
    weight_kg: float | None = None,
    height_cm: float | None = None,
    sex: str | None = None,
    bolus_mg: ArrayLike | None = None,
    ke0_per_min: float | None = None,
    opioids: bool = False,
) -> np.ndarray:
    """The effect-site concentration of propofol, for a patient who had none before the first time.

    It is exact at any spacing of the times. It is a label for research, and is not for dosing.

    Args:
        time_s: `(samples,)`, in order.
        rate_mg_per_min: `(samples,)`. Each rate holds until the next time.
        model: `marsh`, which needs only the weight, or `schnider` or `eleveld`, which need all four covariates. A
            patient outside the model's range gives a warning.
        age: In years.
        weight_kg: The total body weight.
        height_cm: The height.
        sex: `male` or `female`.
        bolus_mg: `(samples,)`: what is given at once at each time. By default, nothing.
        ke0_per_min: By default, the model's own: 0.26 for Marsh, 0.456 for Schnider, and 0.146 at 70 kg for Eleveld.
        opioids: For Eleveld: whether an opioid is given too, which lowers the clearance.

    Returns:
        `(samples,)`: µg/mL at each time.

    Raises:
        UserError: If a covariate is missing or impossible, a dose is negative, or the times are out of order.

    Example:
        >>> from doa_dl.pkpd import propofol_effect_site
        >>> patient = {"age": 40, "weight_kg": 80, "height_cm": 180, "sex": "male"}
        >>> propofol_effect_site([0, 60, 120, 600], [100, 10, 10, 0], "schnider", **patient).round(1)
        array([0. , 3.4, 5.8, 3.2])
    """
    covariates = {"age": age, "weight_kg": weight_kg, "height_cm": height_cm, "sex": sex}
    return _solved("propofol", model, covariates, time_s, rate_mg_per_min, bolus_mg, ke0_per_min, opioids)[1]


def propofol_plasma(
    time_s: ArrayLike,
    rate_mg_per_min: ArrayLike,
    model: str = "eleveld",
    age: float | None = None,
    weight_kg: float | None = None,
    height_cm: float | None = None,
    sex: str | None = None,
    bolus_mg: ArrayLike | None = None,
    opioids: bool = False,
) -> np.ndarray:
    """The concentration of propofol in arterial plasma. It is for research, and is not for dosing.

    Args:
        time_s: `(samples,)`, in order. The patient had none before the first.
        rate_mg_per_min: `(samples,)`. Each rate holds until the next time.
        model: `eleveld`, `schnider` or `marsh`, as for `propofol_effect_site`.
        age: In years.
        weight_kg: The total body weight.
        height_cm: The height.
        sex: `male` or `female`.
        bolus_mg: `(samples,)`: what is given at once at each time, and counts at that time. By default, nothing.
        opioids: For Eleveld: whether an opioid is given too, which lowers the clearance.

    Returns:
        `(samples,)`: µg/mL at each time.

    Raises:
        UserError: If a covariate is missing or impossible, a dose is negative, or the times are out of order.

    Example:
        >>> from doa_dl.pkpd import propofol_plasma
        >>> propofol_plasma([0, 600], [0, 0], "marsh", weight_kg=100, bolus_mg=[228, 0]).round(1)
        array([10. ,  1.2])
    """
    covariates = {"age": age, "weight_kg": weight_kg, "height_cm": height_cm, "sex": sex}
    return _solved("propofol", model, covariates, time_s, rate_mg_per_min, bolus_mg, None, opioids)[0]


def remifentanil_effect_site(
    time_s: ArrayLike,
    rate_ug_per_min: ArrayLike,
    model: str = "minto",
    age: float | None = None,
    weight_kg: float | None = None,
    height_cm: float | None = None,
    sex: str | None = None,
    bolus_ug: ArrayLike | None = None,
    ke0_per_min: float | None = None,
) -> np.ndarray:
    """The effect-site concentration of remifentanil. It is for research, and is not for dosing.

    Args:
        time_s: `(samples,)`, in order. The patient had none before the first.
        rate_ug_per_min: `(samples,)`. Each rate holds until the next time.
        model: `minto` or `eleveld`. Both need all four covariates, and warn of a patient outside their range.
        age: In years.
        weight_kg: The total body weight.
        height_cm: The height.
        sex: `male` or `female`.
        bolus_ug: `(samples,)`: what is given at once at each time. By default, nothing.
        ke0_per_min: By default, the model's own, which falls with age.

    Returns:
        `(samples,)`: ng/mL at each time.

    Raises:
        UserError: If a covariate is missing or impossible, a dose is negative, or the times are out of order.

    Example:
        >>> from doa_dl.pkpd import remifentanil_effect_site
        >>> patient = {"age": 40, "weight_kg": 80, "height_cm": 180, "sex": "male"}
        >>> remifentanil_effect_site([0, 36_000], [11, 11], "minto", **patient).round(1)
        array([0., 4.])
    """
    covariates = {"age": age, "weight_kg": weight_kg, "height_cm": height_cm, "sex": sex}
    return _solved("remifentanil", model, covariates, time_s, rate_ug_per_min, bolus_ug, ke0_per_min, unit="ug")[1]


def _solved(
    drug: str,
    model: str,
    covariates: dict[str, Any],
    time_s: ArrayLike,
    rate: ArrayLike,
    bolus: ArrayLike | None,
    ke0_per_min: float | None,
    opioids: bool = False,
    unit: str = "mg",
) -> tuple[np.ndarray, np.ndarray]:
    times, rates = np.asarray(time_s, dtype=np.float64), np.asarray(rate, dtype=np.float64)
    boluses = np.zeros_like(times) if bolus is None else np.asarray(bolus, dtype=np.float64)
    require(times.ndim == 1 and len(times), f"time_s must be a series, got shape {times.shape}")
    require(np.isfinite(times).all(), "time_s must have no missing value")
    require((np.diff(times) >= 0).all(), "time_s must not run backwards: the doses are out of order")
    for name, doses in ((f"rate_{unit}_per_min", rates), (f"bolus_{unit}", boluses)):
        require(doses.shape == times.shape, f"{name} must have the shape of time_s, {times.shape}, got {doses.shape}")
        require(np.isfinite(doses).all(), f"{name} must have no missing value")
        require((doses >= 0).all(), f"{name} must not be negative, got {doses.min():g}")
    require(ke0_per_min is None or 0 < ke0_per_min < np.inf, f"ke0_per_min must be above 0, got {ke0_per_min!r}")
    compartments = compartments_of(drug, model := str(model).casefold(), covariates, opioids)
    for doubt in range_doubts(drug, model, covariates):
        warn(doubt)
    return concentrations(compartments, times, rates, boluses, ke0_per_min)


def concentrations(
    compartments: Compartments,
    time_s: np.ndarray,
    rate_mg_per_min: np.ndarray,
    bolus_mg: np.ndarray,
    ke0_per_min: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """In plasma and at the effect site, in µg/mL. Each is a weighted sum of first-order decays of the doses."""
    volumes, (elimination, fast, slow) = np.array(compartments.volumes_l), compartments.clearances_l_per_min
    flows = np.array([[elimination + fast + slow, -fast, -slow], [-fast, fast, 0], [-slow, 0, slow]])
    # Scaled by the roots of the volumes, the system is symmetric.
    decays_per_min, modes = np.linalg.eigh(flows / np.sqrt(np.outer(volumes, volumes)))
    weights, ke0 = modes[0] ** 2 / volumes[0], ke0_per_min or compartments.ke0_per_min
    if np.abs(decays_per_min / ke0 - 1).min() < 1e-7:  # two equal rates would divide by zero
        ke0 *= 1 + 3e-7
    steps_min = np.diff(time_s) / 60

    def remaining_mg(decay_per_min: float) -> np.ndarray:
        infused = -np.expm1(-decay_per_min * steps_min) / decay_per_min * rate_mg_per_min[:-1]
        return decaying_sum(np.exp(-decay_per_min * steps_min), np.append(0, infused) + bolus_mg)

    parts = np.array([remaining_mg(decay) for decay in decays_per_min])
    effect_site = (weights * ke0 / (ke0 - decays_per_min)) @ (parts - remaining_mg(ke0))
    return weights @ parts, effect_site.clip(min=0)
