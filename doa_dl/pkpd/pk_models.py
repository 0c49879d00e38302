"""The published three-compartment models of propofol and remifentanil, and whom each was made for."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from doa_dl.errors import UserError, require
from doa_dl.pkpd.covariates import COVARIATES, body_mass_index, read_covariates

_TURNING_BMI = {"male": 42, "female": 35}  # just under the peak of James's formula


@dataclass(frozen=True)
class Compartments:
    """The central compartment comes first, and its clearance is the elimination."""

    volumes_l: tuple[float, float, float]
    clearances_l_per_min: tuple[float, float, float]
    ke0_per_min: float


def _marsh(weight_kg: float) -> Compartments:
    """Marsh et al. 1991, Br J Anaesth 67:41, with the ke0 of the Diprifusor."""
    k10, k12, k13, k21, k31 = 0.119, 0.112, 0.042, 0.055, 0.0033
    v1 = 0.228 * weight_kg
    return Compartments((v1, v1 * k12 / k21, v1 * k13 / k31), (v1 * k10, v1 * k12, v1 * k13), 0.26)


def _lean_kg(sex: str, weight_kg: float, height_cm: float) -> float:
    """James's formula."""
    linear, square = (1.1, 128) if sex == "male" else (1.07, 148)
    return linear * weight_kg - square * (weight_kg / height_cm) ** 2


def _schnider(age: float, sex: str, weight_kg: float, height_cm: float) -> Compartments:
    """Schnider et al. 1998 and 1999, Anesthesiology 88:1170 and 90:1502."""
    lean_kg = _lean_kg(sex, weight_kg, height_cm)
    elimination = 1.89 + 0.0456 * (weight_kg - 77) - 0.0681 * (lean_kg - 59) + 0.0264 * (height_cm - 177)
    return Compartments((4.27, 18.9 - 0.391 * (age - 53), 238), (elimination, 1.29 - 0.024 * (age - 53), 0.836), 0.456)


def _hill(x: float, half: float, steepness: float = 1) -> float:
    return x**steepness / (x**steepness + half**steepness)


def _fat_free_kg(age: float, sex: str, weight_kg: float, height_cm: float) -> float:
    """Al-Sallami's formula, which holds for children too."""
    bmi = body_mass_index(weight_kg, height_cm)
    if sex == "male":
        return (0.88 + 0.12 * _hill(age, 13.4, 12.7)) * 9270 * weight_kg / (6680 + 216 * bmi)
    return (1.11 - 0.11 * _hill(age, 7.1, 1.1)) * 9270 * weight_kg / (8780 + 244 * bmi)


def _eleveld(age: float, sex: str, weight_kg: float, height_cm: float, opioids: bool = False) -> Compartments:
    """Eleveld et al. 2018, Br J Anaesth 120:942: arterial, and born at term. Its reference is a man of 35 and 70 kg."""
    size, weeks, reference_weeks = weight_kg / 70, 40 + 52 * age, 40 + 52 * 35
    fast = size * math.exp(-0.0156 * (age - 35))
    slow = _fat_free_kg(age, sex, weight_kg, height_cm) / _fat_free_kg(35, "male", 70, 170)
    slow *= math.exp(-0.0138 * age * opioids)
    elimination = (1.79 if sex == "male" else 2.10) * size**0.75 * math.exp(-0.00286 * age * opioids)
    elimination *= _hill(weeks, 42.3, 9.06) / _hill(reference_weeks, 42.3, 9.06)
    matured = _hill(weeks, 68.3)
    return Compartments(
        (6.28 * _hill(weight_kg, 33.6) / _hill(70, 33.6), 25.5 * fast, 273 * slow),
        (
            elimination,
            1.75 * fast**0.75 * (1 + 1.30 * (1 - matured)),
            1.11 * slow**0.75 * matured / _hill(reference_weeks, 68.3),
        ),
        0.146 * size**-0.25,
    )


def _minto(age: float, sex: str, weight_kg: float, height_cm: float) -> Compartments:
    """Minto et al. 1997, Anesthesiology 86:10."""
    older, leaner = age - 40, _lean_kg(sex, weight_kg, height_cm) - 55
    return Compartments(
        (5.1 - 0.0201 * older + 0.072 * leaner, 9.82 - 0.0811 * older + 0.108 * leaner, 5.42),
        (2.6 - 0.0162 * older + 0.0191 * leaner, 2.05 - 0.0301 * older, 0.076 - 0.00113 * older),
        0.595 - 0.007 * older,
    )


def _eleveld_remifentanil(age: float, sex: str, weight_kg: float, height_cm: float) -> Compartments:
    """Eleveld et al. 2017, Anesthesiology 126:1005."""
    size, older = _fat_free_kg(age, sex, weight_kg, height_cm) / _fat_free_kg(35, "male", 70, 170), age - 35
    by_sex = 1 + 0.47 * _hill(age, 12, 6) * (1 - _hill(age, 45, 6)) * (sex == "female")
    steep, gentle = math.exp(-0.00554 * older), math.exp(-0.00327 * older)
    fast, slow = size * gentle * by_sex, size * math.exp(-0.0315 * older - 0.026 * (weight_kg - 70))
    elimination = 2.58 * size**0.75 * _hill(weight_kg, 2.88, 2) / _hill(70, 2.88, 2) * by_sex * gentle
    return Compartments(
        (5.81 * size * steep, 8.82 * fast, 5.03 * slow),
        (elimination, 1.72 * fast**0.75 * steep * by_sex, 0.124 * slow**0.75 * steep),
        1.09 * math.exp(-0.0289 * older),
    )


@dataclass(frozen=True)
class _Model:
    make: Callable[..., Compartments]
    covariates: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]


# Marsh's range is the Diprifusor's. The others are those of the people who were studied.
MODELS = {
    "propofol": {
        "marsh": _Model(_marsh, ("weight_kg",), {"age": (16, 100), "weight_kg": (30, 150)}),
        "schnider": _Model(_schnider, COVARIATES, {"age": (25, 81), "weight_kg": (44, 123)}),
        "eleveld": _Model(_eleveld, COVARIATES, {"age": (0, 88), "weight_kg": (0.68, 160)}),
    },
    "remifentanil": {
        "minto": _Model(_minto, COVARIATES, {"age": (20, 85)}),
        "eleveld": _Model(_eleveld_remifentanil, COVARIATES, {"age": (0, 85)}),
    },
}
USUAL_MODELS = {"propofol": "schnider", "remifentanil": "minto"}  # as pumps have them


def reads_opioids(drug: str, model: str) -> bool:
    return (drug, model) == ("propofol", "eleveld")


def check_model(drug: str, model: str, opioids: bool, prefix: str = "") -> None:
    require(model in MODELS[drug], f"{prefix}model must be one of {', '.join(MODELS[drug])}, got {model!r}")
    require(isinstance(opioids, bool), f"opioids must be true or false, got {opioids!r}")
    require(reads_opioids(drug, model) or not opioids, f"only the eleveld model reads opioids, and {model} does not")


def compartments_of(
    drug: str, model: str, covariates: Mapping[str, Any], opioids: bool = False, advice: str = ""
) -> Compartments:
    """`advice` says where a missing covariate should be given."""
    check_model(drug, model, opioids)
    patient = read_covariates(covariates, MODELS[drug][model].covariates, f"the {model} model", advice)
    found = MODELS[drug][model].make(**patient, **({"opioids": True} if opioids else {}))
    require(
        min(*found.volumes_l, *found.clearances_l_per_min) > 0,
        f"the {model} model gives this patient a volume or a clearance under zero: use the eleveld model",
    )
    return found


def range_doubts(drug: str, model: str, covariates: Mapping[str, Any]) -> list[str]:
    """Where a patient whom `compartments_of` accepts lies outside the model's range."""
    patient = read_covariates(covariates, MODELS[drug][model].covariates, model)
    with suppress(UserError):  # Marsh does not read the age, but is for adults
        patient |= read_covariates(covariates, ["age"], model)
    doubts = [
        f"the patient's {key} is outside the range of the {model} model, {low:g} to {high:g}"
        for key, (low, high) in MODELS[drug][model].ranges.items()
        if not low <= patient.get(key, low) <= high
    ]
    if model in ("schnider", "minto"):
        doubts += [
            f"at this patient's body mass index, the lean mass of the {model} model turns over and falls with weight, "
            "which makes the concentration wrong: use the eleveld model"
        ] * (body_mass_index(patient["weight_kg"], patient["height_cm"]) > _TURNING_BMI[patient["sex"]])
    return doubts
