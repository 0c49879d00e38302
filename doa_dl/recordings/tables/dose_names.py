"""What the headings and units of a dose record mean."""

import re
import unicodedata
from typing import NamedTuple

from doa_dl.errors import UserError, require

TYPED = "doses/"  # in front of the tracks that are made from a typed table
_AMOUNTS = {"mg": "mg", "ug": "ug", "mcg": "ug", "ml": "mL", "cc": "mL"}
_MINUTES = {"h": 60.0, "hr": 60.0, "hour": 60.0, "min": 1.0, "minute": 1.0, "s": 1 / 60, "sec": 1 / 60}
_KINDS = {
    "rate": "rate",
    "infusion": "rate",
    "bolus": "bolus",
    **dict.fromkeys(("vol", "volume", "total", "cumulative", "infused"), "total"),
    **dict.fromkeys(("cp", "plasma"), "plasma"),
}
_HYPNOTICS = r"[a-z]+az(olam|epam)|(es)?ketamine?|dexmedetomidine|dex\d+|etomidate|thiopent(al|one)|methohexital"
_OPIOIDS = r"[a-z]*fentan[iy]l|[a-z]*morph[io]ne?|oxycodone|pethidine|meperidine|piritramide"
_MODELLED = {"propofol": r"ppf\d*|prop(ofol)?", "remifentanil": r"rftn\d*|remi(fentan[iy]l)?|ultiva"}
STRONGEST_MG_PER_ML = {"propofol": 20.0, "remifentanil": 0.25}  # of the drugs whose doses are modelled
FASTEST_ML_PER_H = 2400  # twice what the usual syringe pump can give
EXAMPLES = "mg, mg/kg or mL for a bolus, or mg/h, mg/kg/h, µg/kg/min or mL/h for a rate"


class DoseUnit(NamedTuple):
    amount: str  # mg, ug or mL
    per_kg: bool
    per_minutes: float | None  # None for a bolus

    def __str__(self) -> str:
        time = next((name for name, minutes in _MINUTES.items() if minutes == self.per_minutes), None)
        return "/".join(filter(None, (self.amount, "kg" * self.per_kg, time)))


class DoseHeading(NamedTuple):
    kind: str | None  # rate, bolus, total or plasma, if the heading says
    unit: str
    strength_mg_per_ml: float | None
    drug: str | None


def _words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u")
    plain = re.sub(r"(?<=[a-z])\^?[-−]1(?!\d)", "", plain)  # as in mg·kg⁻¹·h⁻¹
    return [word for word in re.findall(r"[^\W_]+", plain) if word != "per"]


def dose_unit(text: str) -> DoseUnit | None:
    """None unless all of `text` is one."""
    amount, *rest = _words(text) or [""]
    others = [word for word in rest if word != "kg"]
    if amount not in _AMOUNTS or len(others) > 1 or len(rest) > len(others) + 1 or not set(others) <= set(_MINUTES):
        return None
    return DoseUnit(_AMOUNTS[amount], "kg" in rest, _MINUTES[others[0]] if others else None)


def drug_named(word: str) -> str | None:
    """A hypnotic or an opioid, which are the drugs that bear on a label."""
    modelled = next((drug for drug, pattern in _MODELLED.items() if re.fullmatch(pattern, word)), None)
    return modelled or (word if re.fullmatch(f"{_HYPNOTICS}|{_OPIOIDS}", word) else None)


def is_opioid(drug: str) -> bool:
    return bool(re.fullmatch(_OPIOIDS, drug))


def dose_heading(heading: str) -> DoseHeading | None:
    """Read one such as `Orchestra/PPF20_RATE`, `propofol (mg/kg/h)` or `bolus_mg`. None if it names something else."""
    name, bracket = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?\s*", heading, re.DOTALL).groups("")  # type: ignore[union-attr]
    percent = re.search(r"(\d+(?:\.\d+)?)\s*%", name)
    words = _words(name.replace(percent[0], " ") if percent else name)
    first = next((place for place, word in enumerate(words) if drug_named(word)), None)
    strength, drug = 10 * float(percent[1]) if percent else None, None
    if first is not None:
        drug, strength = drug_named(words[first]), strength_in_code(words[first]) or strength
        words = [*(word for word in words[:first] if word in _KINDS), *words[first + 1 :]]  # without its device
    kinds = {_KINDS[word] for word in words if word in _KINDS}
    unit = " ".join(
        word for word in words if word not in _KINDS and word not in ("dose", "amount", "amt", "value", "pump")
    )
    if (unit and not dose_unit(unit)) or len(kinds - {"rate"}) > 1 or (first is None and not words):
        return None
    return DoseHeading(min(kinds, key="rate".__eq__, default=None), bracket or unit, strength, drug)


def strength_in_code(word: str) -> float | None:
    """Vital Recorder's PPF20 is 20 mg/mL, and its RFTN20 is 20 µg/mL."""
    code = re.fullmatch(r"(ppf|rftn)(\d+)", word)
    return int(code[2]) / (1 if code[1] == "ppf" else 1000) if code else None


def drug_of_track(heading: str) -> str | None:
    """That whose doses a track holds, or a pump's estimate of its plasma concentration."""
    return found.drug if (found := dose_heading(heading)) else None


def is_dose_track(heading: str) -> bool:
    return drug_of_track(heading) is not None


def strength_mg_per_ml(text: str, drug: str = "propofol") -> float:
    """From `1%`, `20 mg/mL` or `50 µg/mL`. Only for propofol is a bare number clear, and only from 5 up."""
    plain = unicodedata.normalize("NFKC", text).strip().casefold().replace("_", " ").replace("μ", "u")
    match = re.fullmatch(r"(\d+(?:[.,]\d+)?)\s*(?:(%)|(mg|ug|mcg)\W*(?:per\W*)?ml)?", plain)
    if not match:
        raise UserError(f"{text[:40]!r} is no strength such as 1% or 20 mg/mL")
    value, unit = float(match[1].replace(",", ".")), match[2] or match[3]
    require(unit or (value >= 5 and drug == "propofol"), f"the strength {text} is ambiguous: write it with its unit")
    value *= {"%": 10, "ug": 1e-3, "mcg": 1e-3}.get(unit, 1)
    require(0 < value <= 4 * STRONGEST_MG_PER_ML.get(drug, 250), f"no {drug} has the strength {text}")
    return value
