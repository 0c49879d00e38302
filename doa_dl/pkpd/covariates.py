"""A patient's age, sex, weight and height, from numbers or from a table's cells.

No message here quotes a value, since a run's messages can end up in MLflow.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from doa_dl.errors import UserError, did_you_mean, require

COVARIATES = ("age", "sex", "weight_kg", "height_cm")
_HEADINGS = {
    "age": "age",
    "sex": "(?:sex|gender)(?: m f| f m)?",
    "weight_kg": "(?:body ?)?weight|wt",
    "height_cm": "(?:body ?)?height|ht",
}
# What a label may know of the drugs that have no record of their own. VitalDB gives their totals.
_GIVEN = {"unrecorded_bolus": "unrecorded bolus|intraop (ppf|mdz)", "opioids": "opioids?|intraop ftn"}
_ANSWERS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
_FACTORS = {
    "age": {" y yr year": 1, "mo month": 1 / 12, "wk week": 7 / 365.25, "d day": 1 / 365.25},
    "weight_kg": {" kg kilogram": 1, "g gram": 0.001, "lb pound": 0.45359237},
    "height_cm": {" cm centimeter centimetre": 1, "m meter metre": 100, "mm": 0.1, "in inch inche": 2.54},
}
_UNITS = {
    key: {
        unit + ending * (len(unit) > 1): factor
        for units, factor in own.items()
        for unit in units.split(" ")
        for ending in ("", "s")
    }
    for key, own in _FACTORS.items()
}
# The scaling of a model's inputs. It is fixed, since the mean and SD of a small cohort would give its patients away.
MEAN_AND_SD = {"age": (50.0, 20.0), "sex": (0.5, 0.5), "weight_kg": (75.0, 20.0), "height_cm": (165.0, 20.0)}
_POSSIBLE = {"age": (0, 120, "years"), "weight_kg": (0.3, 400, "kg"), "height_cm": (20, 260, "cm")}
_WHERE = ": give it with its flag, such as --age, or in Python among the covariates"
_SEXES = {"m": "male", "male": "male", "man": "male", "f": "female", "female": "female", "woman": "female"}
_ABSENT = ("", "n/a", "na", "nan", "none", "-", "?", "unknown")


def require_covariate_names(names: Iterable[str], for_labels: bool = False) -> None:
    for name in set(names) - set(_GIVEN if for_labels else ()):
        hint = did_you_mean(name, COVARIATES) or f"; there are {', '.join(COVARIATES)}"
        require(name in COVARIATES, f"there is no covariate {name}{hint}")


def covariates_in(row: Mapping[str, Any]) -> dict[str, str]:
    """The cells that hold covariates, with their headings' units. They are checked only when something needs them."""
    found: dict[str, str] = {}
    for heading, cell in row.items():
        words = re.sub(r"[\W_]+", " ", heading.casefold()).strip()
        for key, pattern in _HEADINGS.items():
            match = re.fullmatch(rf"(?:{pattern})(?: in(?= ))? ?(\w*)", words)
            if match and match[1] in _UNITS.get(key, [""]) and (text := str(cell).strip()).casefold() not in _ABSENT:
                found.setdefault(key, text if text[-1].isalpha() else f"{text} {match[1]}".strip())
        for key, pattern in _GIVEN.items():
            if re.fullmatch(pattern, words) and (text := str(cell).strip()).casefold() not in _ABSENT:
                # A total of 0 rules out that one drug alone.
                found |= {} if words.startswith("intraop") and not text.strip("0.") else {key: text}
    return found


def was_given(given: Mapping[str, Any], key: str) -> bool | None:
    """For `unrecorded_bolus` or `opioids`: yes, no or an amount. None if nothing says."""
    text = str(given.get(key)).strip().casefold()
    is_amount = bool(re.fullmatch(r"\d+(\.\d*)?", text))
    require(is_amount or text in _ANSWERS or text in _ABSENT, f"the patient's {key} must be yes or no")
    return float(text) > 0 if is_amount else _ANSWERS.get(text)


def is_covariate(heading: str) -> bool:
    return bool(covariates_in({heading: "1"}))


def read_covariates(given: Mapping[str, Any], needed: Sequence[str], user: str, advice: str = "") -> dict[str, Any]:
    """The `needed` ones in years, kg and cm, and as `male` or `female`. `user` is what needs them."""
    missing = [key for key in needed if str(given.get(key)).strip().casefold() in _ABSENT]
    require(not missing, f"{user} needs the patient's {' and '.join(missing)}{advice}")
    found: dict[str, Any] = {key: _value(key, str(given[key]).strip().casefold()) for key in needed}
    if "height_cm" in found and "weight_kg" in found:
        require(
            3 <= body_mass_index(found["weight_kg"], found["height_cm"]) <= 120,
            "the patient's weight_kg and height_cm do not fit one body: check their units",
        )
    return found


def model_inputs(given: Mapping[str, Any], needed: Sequence[str], advice: str = _WHERE) -> tuple[float, ...]:
    """The `needed` ones as numbers, with 1 for male and 0 for female. `advice` says where a missing one is given."""
    found = read_covariates(given, needed, "the model", advice)
    return tuple(float(value == "male") if key == "sex" else value for key, value in found.items())


def input_range(name: str) -> tuple[float, float]:
    """What `model_inputs` can give."""
    return (0, 1) if name == "sex" else _POSSIBLE[name][:2]


def _value(key: str, text: str) -> float | str:
    if key == "sex":
        require(text in _SEXES, "the patient's sex must be written as male or female, or as M or F")
        return _SEXES[text]
    # Public tables give the oldest as ">89" or "89+".
    match = re.fullmatch(r"(>?)\s*(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)(\+?)\s*(\w*)", unicodedata.normalize("NFKC", text))
    low, high, unit = _POSSIBLE[key]
    if match and match[4] in _UNITS[key] and (key == "age" or not (match[1] or match[3])):
        value = (float(match[2].replace(",", ".")) + bool(match[1])) * _UNITS[key][match[4]]
        if low <= value <= high:
            return value
    raise UserError(f"the patient's {key} must be a number from {low} to {high} {unit}")


def body_mass_index(weight_kg: float, height_cm: float) -> float:
    return weight_kg / (height_cm / 100) ** 2


def is_possible(heading: str, cell: str) -> bool:
    """Tell whether a patient can have this value in a column of age, weight or height. Others can hold any."""
    try:
        for key, text in covariates_in({heading: cell}).items():
            if key in _POSSIBLE:
                _value(key, text)
    except UserError:
        return False
    return True
