"""The effect-site concentration of any volatile agent, as a fraction of the patient's MAC."""

import re
from dataclasses import dataclass

import numpy as np

from doa_dl.errors import NoLabelError, require
from doa_dl.labels.base import Tracks
from doa_dl.labels.doses import COVARIATE_ADVICE
from doa_dl.labels.effect_site import EffectSiteLabel
from doa_dl.labels.other_drugs import WASHOUT_MIN, DrugLabel
from doa_dl.pkpd.covariates import read_covariates
from doa_dl.pkpd.volatiles import KE0_PER_MIN, MAC_AT_40_PERCENT, mac_percent
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

_TRACE_MAC = 0.1
_GIVEN_N2O_PERCENT = 10


@dataclass
class MacLabel(DrugLabel):
    """The sum over the agents that were given, each with its own ke0 and its MAC at the patient's age."""

    name = "mac"
    title = "age-adjusted MAC fraction"
    unit = "MAC"
    usual_range = (0, 2)

    agent: str = "volatile"
    column: str | None = None
    gas_unit: str | None = None
    settle_time_constants: float = 2.0
    max_gap_s: float = 600.0
    unrecorded_bolus: bool | None = None
    washout_min: float = WASHOUT_MIN

    def __post_init__(self) -> None:
        choices = ("volatile", *MAC_AT_40_PERCENT)
        require(self.agent in choices, f"label.agent must be one of {', '.join(choices)}, got {self.agent!r}")
        require(
            not self.column or self.agent != "volatile", "label.column needs label.agent, to say which gas it holds"
        )
        self.gases = [
            EffectSiteLabel(agent, self.column, self.gas_unit, None, self.settle_time_constants, self.max_gap_s)
            for agent in MAC_AT_40_PERCENT
            if self.agent in (agent, "volatile")
        ]
        self.drugs = [gas.agent for gas in self.gases]
        self.check_washout()

    def needs(self, heading: str) -> bool:
        return any(gas.needs(heading) for gas in self.gases) or _is_nitrous_oxide(heading)

    def _age(self, tracks: Tracks) -> float:
        return read_covariates(Chart.of(tracks).covariates, ["age"], "label=mac", COVARIATE_ADVICE)["age"]

    def start_s(self, tracks: Tracks) -> float:
        return min((gas.start_s(tracks) for gas in self.gases if _was_given(gas, tracks)), default=0.0)

    def concentration(self, tracks: Tracks) -> Track:
        given = [gas for gas in self.gases if _was_given(gas, tracks)]
        if not given:
            raise NoLabelError(f"has no end-tidal gas that was given; it has {', '.join(tracks) or 'no tracks'}")
        age, measured = self._age(tracks), [gas.measured(tracks) for gas in given]
        time_s = np.unique(np.concatenate([track.time_s for track in measured]))
        total = sum(
            self._at(time_s, track, gas.concentration(tracks), gas.agent) / mac_percent(gas.agent, age)
            for gas, track in zip(given, measured, strict=True)
        )
        return Track(time_s, np.asarray(total), self.unit).where(np.isfinite(total))

    def _at(self, time_s: np.ndarray, measured: Track, effect_site: Track, agent: str) -> np.ndarray:
        """An analyser may report an agent only while it finds it. So it is 0 before, and fades if it washed out."""
        values = np.full(len(measured.time_s), np.nan)
        values[np.isin(measured.time_s, effect_site.time_s)] = effect_site.values
        washed_out = measured.values[-1] < _TRACE_MAC * MAC_AT_40_PERCENT[agent]
        decay = np.exp(-KE0_PER_MIN[agent] * (time_s - measured.time_s[-1]).clip(0) / 60)
        between = np.interp(time_s, measured.time_s, values, left=0, right=values[-1] if washed_out else np.nan)
        return between * decay

    def doubts(self, tracks: Tracks) -> list[str]:
        nitrous = any(
            _is_nitrous_oxide(name) and (track.values > _GIVEN_N2O_PERCENT).sum() > 2 for name, track in tracks.items()
        )
        doubts = {
            "the patient's age is under the range of the MAC formula, which begins at one year": self._age(tracks) < 1,
            "nitrous oxide was given, and is not counted in the MAC fraction": nitrous,
        }
        return [doubt for doubt, applies in doubts.items() if applies] + super().doubts(tracks)


def _is_nitrous_oxide(heading: str) -> bool:
    return bool(re.search(r"n2o|nitrous", names.key_of(heading)))


def _was_given(gas: EffectSiteLabel, tracks: Tracks) -> bool:
    """Many recordings have a track for an agent that shows only zeros or spikes."""
    least = _TRACE_MAC * MAC_AT_40_PERCENT[gas.agent]
    reached = (track.values >= least for name, track in tracks.items() if gas.holds(name))
    return any((above[1:] & above[:-1]).any() for above in reached)
