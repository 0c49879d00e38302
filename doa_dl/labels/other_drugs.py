"""A drug's concentration is the truth only while no other hypnotic acts. A label is blank for the rest.

That is while another gas is over 0.1 MAC or a pump's propofol over 0.5 µg/mL, and for `label.washout_min` after an
injected hypnotic or an induction dose that has no record. A manifest's `unrecorded_bolus` or VitalDB's `intraop_ppf`
says who had one. BIS never changes a label, but a run warns if it is under 60 before the label has risen.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from doa_dl.errors import NoLabelError, require
from doa_dl.labels.base import Label, Tracks
from doa_dl.labels.pump_logs import is_log
from doa_dl.pkpd import effect_site_concentration
from doa_dl.pkpd.covariates import was_given
from doa_dl.pkpd.volatiles import KE0_PER_MIN, MAC_AT_40_PERCENT
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import TYPED, dose_heading, dose_unit, drug_of_track, is_opioid

WASHOUT_MIN = 15.0
BOLUS = "an induction dose that is not recorded"
_ACTS_FROM = {"propofol": 0.5, **{gas: 0.1 * mac for gas, mac in MAC_AT_40_PERCENT.items()}}  # at the effect site
_OPERATION = 3  # washouts. A shorter course is a study of induction, or the bolus would leave little of it


class Blank(NamedTuple):
    reason: str
    start_s: np.ndarray
    stop_s: np.ndarray

    def covers(self, time_s: np.ndarray) -> np.ndarray:
        """The spans are in order, and may overlap."""
        return np.searchsorted(self.start_s, time_s, side="right") > np.searchsorted(self.stop_s, time_s, side="left")


class DrugLabel(Label):
    """Base of the labels that are concentrations."""

    limits = (0.0, math.inf)
    rises_with_depth = True
    unrecorded_bolus: bool | None
    washout_min: float
    drugs: Collection[str]  # that it counts

    def check_washout(self) -> None:
        require(self.unrecorded_bolus in (None, True, False), "label.unrecorded_bolus must be true, false or null")
        require(0 <= self.washout_min < math.inf, f"label.washout_min must be 0 or more, got {self.washout_min}")

    def concentration(self, tracks: Tracks) -> Track:
        """Wherever it is known, whatever else was given."""
        raise NotImplementedError

    def start_s(self, tracks: Tracks) -> float:
        """When its drug was first seen."""
        raise NotImplementedError

    def blanks(self, tracks: Tracks) -> list[Blank]:
        chart, washout_s = Chart.of(tracks), 60 * self.washout_min
        blanks, start_s = list(other_hypnotics(chart, self.drugs, washout_s)), self.start_s(chart)
        bolus = was_given(chart.covariates, "unrecorded_bolus")
        bolus = self.unrecorded_bolus if self.unrecorded_bolus is not None else bolus
        if bolus is None and "propofol" not in self.drugs:  # nearly every operation under gas begins with one
            is_recorded = any(blank.start_s[0] < start_s + washout_s for blank in blanks)
            bolus = not is_recorded and chart.duration_s - start_s > _OPERATION * washout_s
        return [Blank(BOLUS, np.array([-np.inf]), np.array([start_s + washout_s]))] * bool(bolus and washout_s) + blanks

    def reference(self, tracks: Tracks) -> Track:
        whole = kept = self.concentration(tracks)
        for blank in self.blanks(tracks) if len(whole.values) else ():
            kept = kept.where(~blank.covers(kept.time_s))
            if not len(kept.values):
                hint = ". If none was given, set label.unrecorded_bolus=false" * (blank.reason == BOLUS)
                raise NoLabelError(f"has no time at which its label ({self.title}) is free of {blank.reason}{hint}")
        return kept

    def blank_s(self, tracks: Tracks) -> dict[str, float]:
        time_s, seconds = self.concentration(tracks).time_s, dict[str, float]()
        time_s = time_s[(time_s >= 0) & (time_s <= Chart.of(tracks).duration_s)]
        lasting_s = np.diff(time_s, append=time_s[-1:]).clip(max=600)
        for blank in self.blanks(tracks):
            covered = blank.covers(time_s)
            seconds[blank.reason] = seconds.get(blank.reason, 0) + float(lasting_s[covered].sum())
            lasting_s = lasting_s * ~covered
        return seconds

    def doubts(self, tracks: Tracks) -> list[str]:
        """A recorded BIS never changes the label, which it may be scored against. But it can show a missing drug."""
        chart, label = Chart.of(tracks), self.reference(tracks)
        doubts = [
            f"its {part} cannot be read, so the label ignores them ({problem})"
            for part, problem in chart.problems.items()
            if part.startswith("doses") and (part != "doses" or "propofol" not in self.drugs)
        ]
        least = 0.08 * (self.usual_range or (0, 0))[1]
        early = label.where(np.maximum.accumulate(label.values) < least)
        for bis in (chart[name] for name in chart if names.role_of(name) == "bis" and len(early.values) > 1):
            during = bis.where((bis.time_s >= early.time_s[0]) & (bis.time_s <= early.time_s[-1]))
            deep = ((during.values > 0) & (during.values < 60))[:-1]
            doubts += [
                "its BIS is under 60 before its label has risen: if a bolus was given, set label.unrecorded_bolus=true"
            ] * bool(np.diff(during.time_s)[deep].sum() >= 60)
        return doubts


def other_hypnotics(chart: Chart, own: Collection[str], washout_s: float) -> Iterator[Blank]:
    """One that has a concentration acts while that is high enough. Another acts until `washout_s` after its doses."""
    for name in chart:
        role, drug = names.role_of(name), drug_of_track(name)
        if role in _ACTS_FROM and role not in own:
            start_s, stop_s = _while_acting(str(role), chart[name])
        elif drug and drug not in own and not is_opioid(drug):
            start_s, stop_s = _while_given(name, chart)
            stop_s = stop_s + washout_s
        else:
            continue
        if len(start_s):
            yield Blank(str(role or drug), start_s, stop_s)


def opioids_given(chart: Chart) -> list[str]:
    """Those with a record. Or else `opioids`, if the patient's row says that there were some."""
    drugs = {name: drug_of_track(name) or names.role_of(name) or "" for name in chart}
    given = [drug for name, drug in drugs.items() if is_opioid(drug) and (chart[name].values > 0).any()]
    given += [drug for part in chart.problems if is_opioid(drug := part.removeprefix("doses of "))]
    return list(dict.fromkeys(given)) or ["opioids"] * bool(was_given(chart.covariates, "opioids"))


def _while_acting(agent: str, track: Track) -> tuple[np.ndarray, np.ndarray]:
    track = track.where((track.values >= 0) & np.isfinite(track.values))
    time_s, values = track.time_s, track.values * names.VOLUME_PERCENT.get(track.unit, 1)
    values = ndimage.median_filter(values, 3, mode="nearest") if is_log(track) else values
    if agent in KE0_PER_MIN and len(values):
        values = effect_site_concentration(time_s, values, KE0_PER_MIN[agent])
    acting = values >= _ACTS_FROM[agent]
    return time_s[acting], np.append(time_s[1:], time_s[-1:] + 60 * WASHOUT_MIN)[acting]


def _while_given(name: str, chart: Chart) -> tuple[np.ndarray, np.ndarray]:
    about, track = dose_heading(name), chart[name].where(np.isfinite(chart[name].values))
    time_s, given = track.time_s, track.values > 0
    if not given.any() or about is None or about.kind == "plasma":
        return time_s[:0], time_s[:0]
    if about.kind == "total":
        rose = np.diff(track.values) > 0
        return time_s[:-1][rose], time_s[1:][rose]
    unit = dose_unit(about.unit or track.unit)
    if about.kind == "rate" or (unit and unit.per_minutes):
        last_s = time_s[-1] if is_log(track) and not name.startswith(TYPED) else np.inf
        return time_s[given], np.append(time_s[1:], last_s)[given]
    return time_s[given], time_s[given]
