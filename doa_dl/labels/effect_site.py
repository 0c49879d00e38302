"""The effect-site concentration as the label.

It follows the end-tidal or plasma concentration C by dCeff/dt = ke0 (C − Ceff), which is solved exactly. ke0 is never
fitted. Isolated spikes of a gas are replaced by a median of three. Where a column names the gas, it is that agent while
the column says so. Nitrous oxide and other opioids than remifentanil are warned of, and not counted.

The drug models warn of a patient outside their range. Their constants were checked against PyTCI, opentiva and
python-anesthesia-simulator, of which at least two agree on each, and not against the papers themselves.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from doa_dl.errors import require
from doa_dl.labels.base import Tracks, find_heading
from doa_dl.labels.course import UNITS, Course, course_of
from doa_dl.labels.doses import COVARIATE_ADVICE, DoseSettings, dose_record
from doa_dl.labels.other_drugs import WASHOUT_MIN, Blank, DrugLabel, opioids_given
from doa_dl.labels.pump_logs import DoseRecord, is_log
from doa_dl.pkpd import effect_site_concentration
from doa_dl.pkpd.pk_models import USUAL_MODELS, check_model, compartments_of, range_doubts, reads_opioids
from doa_dl.pkpd.volatiles import KE0_PER_MIN, MAC_AT_40_PERCENT
from doa_dl.recordings.agents import agents_named, gas_of, is_agent_track
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import EXAMPLES, dose_heading, dose_unit
from doa_dl.recordings.tables.options import option_hint

_TRACE = 0.1  # less than this is an analyser's noise, not a dose


@dataclass
class EffectSiteLabel(DrugLabel):
    """Effect-site concentration: from end-tidal gas with a fixed ke0, from a pump, or from the doses."""

    name = "effect_site"
    strength_hint = "label.strength_mg_per_ml, which is 10 for 1% and 0.05 for 50 µg/mL"

    agent: str = "sevoflurane"
    column: str | None = None
    gas_unit: str | None = None
    ke0_per_min: float | None = None
    settle_time_constants: float = 2.0
    max_gap_s: float = 600.0
    pk_model: str | None = None
    opioids: bool | None = None
    strength_mg_per_ml: float | None = None
    dose_unit: str | None = None
    unrecorded_bolus: bool | None = None
    washout_min: float = WASHOUT_MIN

    def __post_init__(self) -> None:
        require(
            self.agent in names.DRUGS,
            f"label.agent must be one of {', '.join(names.DRUGS)}, got {self.agent!r}",
        )
        require(self.ke0_per_min is None or self.ke0_per_min > 0, "label.ke0_per_min must be above 0")
        require(self.settle_time_constants >= 0 and self.max_gap_s > 0, "label times must not be negative")
        named = names.role_of(str(self.column))
        require(
            named not in names.DRUGS or named == self.agent,
            f"label.column={self.column} is {named}, but label.agent is {self.agent}",
        )
        self.check_washout()
        self.is_infused = self.agent in UNITS
        self.drugs = (self.agent,)
        for key in ("pk_model", "opioids", "strength_mg_per_ml", "dose_unit"):
            require(self.is_infused or not getattr(self, key), f"label.{key} needs label.agent=propofol")
        self._model = str(self.pk_model or USUAL_MODELS.get(self.agent)).casefold()
        if self.is_infused:
            check_model(self.agent, self._model, self.opioids or False, "label.pk_")
        require(
            self.agent != "remifentanil" or (self.unrecorded_bolus, self.washout_min) == (None, WASHOUT_MIN),
            "label.unrecorded_bolus and label.washout_min are for a hypnotic, and not for remifentanil",
        )
        require(
            self.strength_mg_per_ml is None or 0 < self.strength_mg_per_ml <= 60,
            "label.strength_mg_per_ml must be above 0, and at most 60",
        )
        require(self.dose_unit is None or dose_unit(str(self.dose_unit)), f"label.dose_unit must be such as {EXAMPLES}")
        require(
            not (self.pk_model and named), f"label.column={self.column} is an estimate, so label.pk_model has no use"
        )
        self.usual_range = (0, 8 if self.is_infused else math.ceil(2 * MAC_AT_40_PERCENT[self.agent]))
        self.title = f"effect-site {self.agent}"
        self.unit = UNITS.get(self.agent, "vol%")

    def needs(self, heading: str) -> bool:
        return self.holds(heading) or (not self.is_infused and is_agent_track(heading))

    def holds(self, heading: str) -> bool:
        """Whether the track of this `heading` has the agent's concentration."""
        return names.matches(heading, self.column) if self.column else names.role_of(heading) == self.agent

    def measured(self, tracks: Tracks) -> Track:
        """The agent's track in `self.unit`, without missing values and isolated spikes."""
        heading = find_heading(tracks, self.agent, self.column)
        track = tracks[heading] if self.is_infused else self._as_analysed(heading, tracks)
        track = track.where(track.values >= 0)
        values = track.values
        if not len(values):
            return track
        if self.is_infused:
            track = track.where(~_spikes(track))
            values = track.values
        else:
            unit = self.gas_unit or track.unit or "vol%"
            values = values * names.VOLUME_PERCENT[names.require_unit(unit, names.VOLUME_PERCENT, "label.gas_unit")]
            median = ndimage.median_filter(values, 3, mode="nearest")
            # Between values charted minutes apart, a lone high one is a real change.
            dense = len(values) > 2 and np.median(np.diff(track.time_s)) <= 30
            values = np.where(dense & (np.abs(values - median) > 0.5), median, values)
        require(
            np.quantile(values, 0.95) <= names.HIGHEST[self.agent],
            f"its {self.agent} reaches {values.max():.3g} {self.unit}, which is no clinical concentration: "
            "set label.gas_unit to vol%, kPa or mmHg",
        )
        require(values.max() >= _TRACE, f"its {self.agent} never reaches {_TRACE} {self.unit}: none was given")
        return Track(track.time_s, values, self.unit).where(values <= names.HIGHEST[self.agent])

    def _as_analysed(self, heading: str, tracks: Tracks) -> Track:
        """Where the record says which agent the analyser found, a gas is this agent only while it says so."""
        gas = tracks[heading]
        named = {
            agent: when
            for agent, when in agents_named(tracks, gas.time_s).items()
            if (gas.values[when] >= _TRACE).any()
        }
        said = f"{' and '.join(filter(is_agent_track, tracks))} says {' and '.join(named)}"
        require(
            not named or self.agent in named,
            f"its {heading} is not {self.agent}: the {said}. Set label.agent, or {option_hint('ignore_columns')}",
        )
        if names.role_of(heading):
            return gas
        require(
            not (named and (np.sum([*named.values()], axis=0) > 1).any()),
            f"its {heading} could be either gas: the {said} at once. Name one in {option_hint('ignore_columns')}",
        )
        return gas_of(self.agent, gas, named)

    def reads_doses(self, tracks: Tracks) -> bool:
        """Whether the reference is computed from the doses, and is not a pump's own estimate."""
        if not self.is_infused or self.pk_model:
            return self.is_infused
        if self.column:
            heading = find_heading(tracks, self.agent, self.column)
            about = dose_heading(heading)
            in_dose_unit = dose_unit((about and about.unit) or tracks[heading].unit or self.dose_unit or "")
            return bool(in_dose_unit or (about and about.kind not in (None, "plasma")))
        return not any(names.role_of(name) == self.agent and (tracks[name].values > 0).any() for name in tracks)

    def _record(self, chart: Chart) -> DoseRecord:
        column = find_heading(chart, self.agent, self.column) if self.column else None
        settings = DoseSettings(column, self.dose_unit, self.strength_mg_per_ml, self.max_gap_s, self.strength_hint)
        return dose_record(chart, self.agent, settings)

    def course(self, tracks: Tracks) -> Course:
        """An infused drug from its doses."""
        chart = Chart.of(tracks)
        record = self._record(chart)
        opioids = self.opioids
        if opioids is None:
            opioids = reads_opioids(self.agent, self._model) and bool(opioids_given(chart))
        body = compartments_of(self.agent, self._model, chart.covariates, opioids, COVARIATE_ADVICE)
        course = course_of(self.agent, record, body, chart.duration_s, self.ke0_per_min)
        if len(values := course.effect_site.values):
            highest = names.HIGHEST[self.agent]
            require(
                values.max() >= _TRACE and np.quantile(values, 0.95) <= highest,
                f"its doses give {f'under {_TRACE}' if values.max() < _TRACE else f'over {highest:g}'} {self.unit}, "
                "which is no clinical concentration: check their units",
            )
        return course

    def record_doubts(self, tracks: Tracks) -> list[str]:
        """Those of this drug's own record."""
        chart = Chart.of(tracks)
        if self.reads_doses(chart):
            return self._record(chart).doubts + range_doubts(self.agent, self._model, chart.covariates)
        if not self.is_infused:
            return []
        unread = [key for key in ("ke0_per_min", "strength_mg_per_ml", "dose_unit") if getattr(self, key)]
        advice = (
            "its label is the pump's own estimate, so label.{} is not read: label.pk_model computes it from the doses"
        )
        estimate = chart[heading := find_heading(chart, self.agent, self.column)]
        spikes = _spikes(estimate.where(estimate.values >= 0)).sum()
        return [
            *map(advice.format, unread),
            *[f"its {heading} has spikes ({spikes}), which are no label"] * bool(spikes),
        ]

    def doubts(self, tracks: Tracks) -> list[str]:
        doubts, opioids = self.record_doubts(tracks), " and ".join(opioids_given(Chart.of(tracks)))
        if self.agent == "propofol" and "remifentanil" in opioids:
            doubts.append("remifentanil was given too, and is not in this label: label=propofol_remifentanil has both")
        if opioids and self.opioids is False and reads_opioids(self.agent, self._model):
            doubts.append(f"label.opioids is false, but the record has {opioids}: leave it null to follow the record")
        return doubts + super().doubts(tracks)

    def start_s(self, tracks: Tracks) -> float:
        given = self.concentration(tracks) if self.is_infused else self.measured(tracks)
        return float(given.time_s[np.argmax(given.values >= _TRACE)]) if len(given.values) else 0.0

    def blanks(self, tracks: Tracks) -> list[Blank]:
        return [] if self.agent == "remifentanil" else super().blanks(tracks)  # it is never given alone

    def blank_s(self, tracks: Tracks) -> dict[str, float]:
        return super().blank_s(tracks) | self.unknown_s(tracks)

    def unknown_s(self, tracks: Tracks) -> dict[str, float]:
        """The part of `blank_s` that is due to this drug's own record."""
        reason = f"a gap or a fault in the record of {self.agent}"
        return {reason: self.course(tracks).unknown_s} if self.reads_doses(tracks) else {}

    def concentration(self, tracks: Tracks) -> Track:
        if self.reads_doses(tracks):
            return self.course(tracks).effect_site
        gas = self.measured(tracks)
        if self.is_infused or not len(gas.values):
            return gas
        ke0_per_min = self.ke0_per_min or KE0_PER_MIN[self.agent]
        effect_site = np.empty(len(gas.values))
        breaks = 1 + np.flatnonzero(np.diff(gas.time_s) > self.max_gap_s)
        for start, stop in pairwise([0, *breaks, len(effect_site)]):
            time_s, values = gas.time_s[start:stop], gas.values[start:stop]
            part = effect_site_concentration(time_s, values, ke0_per_min)
            if start or values[0] >= _TRACE:  # the gas was on before: the starting value is a guess
                part[time_s - time_s[0] < self.settle_time_constants * 60 / ke0_per_min] = np.nan
            effect_site[start:stop] = part
        return Track(gas.time_s, effect_site, self.unit).where(np.isfinite(effect_site))


def _spikes(estimate: Track) -> np.ndarray:
    """A pump's effect site is smooth, so a lone value far from its neighbours is corrupt."""
    values = estimate.values
    return (np.abs(values - ndimage.median_filter(values, 5, mode="nearest")) > 1) & is_log(estimate)
