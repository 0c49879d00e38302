"""From the rows of a dose table to a track for each kind and unit."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from doa_dl.errors import UserError, require
from doa_dl.recordings.doses.rows import Amount, is_nonmem_amount
from doa_dl.recordings.doses.words import Action
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import FASTEST_ML_PER_H, STRONGEST_MG_PER_ML, TYPED, DoseUnit

_SYRINGE_ML, _LIGHTEST_ADULT_KG = 60, 40
_SAME_S = 1


class Dose(NamedTuple):
    value: float
    unit: DoseUnit
    heading: str


class _Infusion(NamedTuple):
    start_s: float
    stop_s: float
    dose: Dose


def dose_of(amount: Amount, value: float) -> Dose | None:
    """In mg, if it is a volume of a known strength. None for a 0 with no unit."""
    is_modelled = value in (-1, -2) and names.key_of(amount.heading).startswith("rate")
    require(not is_modelled, f"a {amount.heading} of {value:g} leaves the rate to NONMEM's model: give the rate itself")
    require(0 <= value < math.inf, f"a dose cannot be negative or missing, got {value:g}")
    if amount.unit and amount.unit.amount == "mL" and amount.strength_mg_per_ml:
        return Dose(value * amount.strength_mg_per_ml, amount.unit._replace(amount="mg"), amount.heading)
    return amount.unit and Dose(value, amount.unit, amount.heading)


def nonmem_length_s(doses: list[Dose]) -> float | None:
    """An AMT runs at the RATE beside it until it is in."""
    amount = next((dose for dose in doses if is_nonmem_amount(dose.heading) and not dose.unit.per_minutes), None)
    rate = next((dose for dose in doses if dose.unit.per_minutes and dose.value), None)
    if not (amount and rate):
        return None
    require(amount.unit[:2] == rate.unit[:2], f"its {amount.heading} and its {rate.heading} count in different units")
    return 60 * (rate.unit.per_minutes or 1) * amount.value / rate.value


def _least_ml(dose: Dose, drug: str) -> float:
    """The smallest volume that this can be, or that each minute of it can be."""
    strongest = STRONGEST_MG_PER_ML.get(drug, 100)
    volume = dose.value * {"mL": 1, "mg": 1 / strongest, "ug": 1e-3 / strongest}[dose.unit.amount]
    return volume * (_LIGHTEST_ADULT_KG if dose.unit.per_kg else 1) / (dose.unit.per_minutes or 1)


def require_possible(dose: Dose, drug: str, length_s: float | None) -> None:
    """A rate beyond any pump is a push by hand, if it gives no more than a syringe holds."""
    written = f"{dose.value:,.6g} {dose.unit}"
    if dose.unit.per_minutes is None:
        by_pump = (length_s or 0) * FASTEST_ML_PER_H / 3600
        require(
            _least_ml(dose, drug) <= max(_SYRINGE_ML, by_pump),
            f"no syringe holds {written}: check the number and its unit",
        )
    else:
        by_hand = length_s is not None and _least_ml(dose, drug) * length_s / 60 <= _SYRINGE_ML
        require(
            by_hand or 60 * _least_ml(dose, drug) <= FASTEST_ML_PER_H,
            f"no pump gives {written}: check the number and its unit",
        )


@dataclass
class Schedule:
    """It takes the rows in the order of their times."""

    _boluses: list[tuple[float, Dose]] = field(default_factory=list)
    _infusions: list[_Infusion] = field(default_factory=list)
    _pump: int | None = None  # the place of the last infusion that is a pump's setting, and not a stated amount
    _changes_s: list[float] = field(default_factory=list)

    def add(
        self, start_s: float, length_s: float | None, action: Action | None, doses: list[Dose], zero_rate: bool
    ) -> None:
        """`zero_rate` is whether the row has a rate of 0 with no unit."""
        rates = sorted((dose for dose in doses if dose.unit.per_minutes), key=lambda dose: dose.unit.amount == "mL")
        boluses, rate = [dose for dose in doses if not dose.unit.per_minutes and dose.value], next(iter(rates), None)
        amount = next((dose for dose in boluses if is_nonmem_amount(dose.heading)), None)
        if amount is not None:  # on top of whatever else runs, as in NONMEM
            self._spread(start_s, length_s, amount)
        elif rate and rate.value and length_s is not None:
            # A status such as stopped then says how it ended, and an amount is what it came to.
            self._set_pump(start_s, start_s + length_s, rate)
            self._boluses += [(start_s, dose) for dose in boluses if "bolus" in names.key_of(dose.heading)]
        elif action == "stopped" and length_s is None:
            require(not boluses, "is stopped or held, and has an amount: give what was given a row of its own")
            self._set_pump(start_s)
        elif action == "resumed" and not doses:
            require(self._pump is not None, "resumes an infusion, and none ran before it")
            self._set_pump(start_s, math.inf, self._infusions[self._pump or 0].dose)
        else:
            self._add_plain(start_s, length_s, action, boluses, rate, zero_rate)

    def _add_plain(
        self,
        start_s: float,
        length_s: float | None,
        action: Action | None,
        boluses: list[Dose],
        rate: Dose | None,
        zero_rate: bool,
    ) -> None:
        running = rate if rate and rate.value else None
        require(
            not (running and action == "finished"),
            "is completed, and has a rate with no end: write stopped, or give its end",
        )
        for dose in boluses:
            require(
                not (running and "amount" in names.key_of(dose.heading)),
                f"its {dose.heading} could be a bolus, or all that the infusion gives: call the column bolus, or AMT",
            )
            self._spread(start_s, length_s, dose)
        if rate or zero_rate or (action == "finished" and not boluses):
            self._set_pump(start_s, math.inf, running)

    def _spread(self, start_s: float, length_s: float | None, dose: Dose) -> None:
        if length_s:
            steady = Dose(dose.value * 60 / length_s, dose.unit._replace(per_minutes=1.0), dose.heading)
            self._infusions.append(_Infusion(start_s, start_s + length_s, steady))
        else:
            self._boluses.append((start_s, dose))

    def _set_pump(self, start_s: float, stop_s: float = math.inf, rate: Dose | None = None) -> None:
        """A new rate replaces one that has no end, whatever their units."""
        self._changes_s.append(start_s)
        if self._pump is not None and (last := self._infusions[self._pump]).stop_s > start_s:
            if rate and last.stop_s - _SAME_S > start_s and math.isfinite(last.stop_s):
                raise UserError("starts before the infusion above has ended, so it may add to it or replace it")
            self._infusions[self._pump] = last._replace(stop_s=start_s)
        if rate:
            self._pump = len(self._infusions)
            self._infusions.append(_Infusion(start_s, stop_s, rate))

    def tracks(self, drug: str) -> dict[str, Track]:
        """The rates of all units lie on the same times, and add up."""
        tracks = {}
        for unit in dict.fromkeys(dose.unit for _, dose in self._boluses):
            time_s, values = np.array([(at_s, dose.value) for at_s, dose in self._boluses if dose.unit == unit]).T
            tracks[f"{TYPED}{drug}_bolus ({unit})"] = Track(time_s, values, str(unit))
        edges_s = np.unique([*self._changes_s, *(at_s for one in self._infusions for at_s in one[:2])])
        edges_s = edges_s[np.isfinite(edges_s)]
        for unit in dict.fromkeys(one.dose.unit for one in self._infusions):
            values = np.zeros(len(edges_s))
            for start_s, stop_s, dose in self._infusions:
                values[slice(*np.searchsorted(edges_s, (start_s, stop_s)))] += dose.value * (dose.unit == unit)
            tracks[f"{TYPED}{drug}_rate ({unit})"] = Track(edges_s, values, str(unit))
        return tracks
