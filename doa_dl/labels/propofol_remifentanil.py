"""Propofol and remifentanil together as the label."""

from dataclasses import dataclass

import numpy as np

from doa_dl.errors import prefix_errors, require
from doa_dl.labels.base import Tracks
from doa_dl.labels.effect_site import EffectSiteLabel
from doa_dl.labels.other_drugs import WASHOUT_MIN, DrugLabel, opioids_given
from doa_dl.pkpd.published import PROPOFOL_C50, REMIFENTANIL_C50
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track

_NEAR_S = 30  # to a value of remifentanil, for it to be known


@dataclass
class PropofolRemifentanilLabel(DrugLabel):
    """The propofol that would alone give the same BIS as both, on Bouillon's response surface."""

    name = "propofol_remifentanil"
    title = "propofol equivalent of propofol and remifentanil"
    unit = "µg/mL"
    usual_range = (0, 8)
    drugs = ("propofol", "remifentanil")

    agent: str = "propofol"
    pk_model: str | None = None
    remifentanil_model: str | None = None
    strength_mg_per_ml: float | None = None
    remifentanil_ug_per_ml: float | None = None
    max_gap_s: float = 600.0
    unrecorded_bolus: bool | None = None
    washout_min: float = WASHOUT_MIN

    def __post_init__(self) -> None:
        require(self.agent == "propofol", f"label.agent must be propofol, got {self.agent!r}")
        self.check_washout()
        self.propofol = EffectSiteLabel(
            "propofol", max_gap_s=self.max_gap_s, pk_model=self.pk_model, strength_mg_per_ml=self.strength_mg_per_ml
        )
        strength = None if self.remifentanil_ug_per_ml is None else self.remifentanil_ug_per_ml / 1000
        with prefix_errors("label.remifentanil_model or label.remifentanil_ug_per_ml"):
            self.remifentanil = EffectSiteLabel(
                "remifentanil", max_gap_s=self.max_gap_s, pk_model=self.remifentanil_model, strength_mg_per_ml=strength
            )
        self.remifentanil.strength_hint = "label.remifentanil_ug_per_ml"

    def needs(self, heading: str) -> bool:
        return self.propofol.needs(heading) or self.remifentanil.needs(heading)

    def start_s(self, tracks: Tracks) -> float:
        return self.propofol.start_s(tracks)

    def _parts(self, tracks: Tracks) -> list[EffectSiteLabel]:
        return [self.propofol, self.remifentanil][: 1 + ("remifentanil" in opioids_given(Chart.of(tracks)))]

    def concentration(self, tracks: Tracks) -> Track:
        propofol, *others = (part.concentration(tracks) for part in self._parts(tracks))
        if not others:
            return propofol
        time_s, (remifentanil,) = propofol.time_s, others
        if not len(remifentanil.values):
            return remifentanil
        before = np.searchsorted(remifentanil.time_s, time_s, side="right") - 1
        lead_in = (before < 0) & (remifentanil.values[0] == 0)
        known = lead_in | ((before >= 0) & (time_s - remifentanil.time_s[before] <= _NEAR_S))
        added = np.interp(time_s, remifentanil.time_s, remifentanil.values) * PROPOFOL_C50 / REMIFENTANIL_C50
        return Track(time_s, propofol.values + added, self.unit).where(known)

    def blank_s(self, tracks: Tracks) -> dict[str, float]:
        of_records = {key: value for part in self._parts(tracks) for key, value in part.unknown_s(tracks).items()}
        return super().blank_s(tracks) | of_records

    def doubts(self, tracks: Tracks) -> list[str]:
        parts, others = self._parts(tracks), [one for one in opioids_given(Chart.of(tracks)) if one != "remifentanil"]
        doubts = [doubt for part in parts for doubt in part.record_doubts(tracks)]
        doubts += ["has no record of remifentanil, which counts as none"] * (len(parts) < 2)
        return doubts + [f"its {opioid} is not in this label" for opioid in others] + super().doubts(tracks)
