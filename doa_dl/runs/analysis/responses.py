"""The concentration-response curve of each recording's index. No label ever uses these fits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.data.cases import Case
from doa_dl.errors import UserError
from doa_dl.labels.base import Label
from doa_dl.labels.effect_site import EffectSiteLabel
from doa_dl.labels.mac import MacLabel
from doa_dl.pkpd import effect_site_concentration, fit_response
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables.dose_names import dose_heading, is_dose_track
from doa_dl.recordings.tables.names import AGENTS
from doa_dl.report.results import Response


class Exposure(NamedTuple):
    """End-tidal gas or propofol in plasma; or, `at_effect_site`, a pump's estimate when that is all there is."""

    drug: EffectSiteLabel
    concentration: Track
    at_effect_site: bool = False


def exposure_of(label: Label, chart: Chart) -> Exposure | None:
    """Of the label's own drug, or else of the first that was given."""
    drugs = [EffectSiteLabel(agent) for agent in AGENTS]
    for drug in (
        [label] if isinstance(label, EffectSiteLabel) else label.gases if isinstance(label, MacLabel) else drugs
    ):
        with suppress(UserError):  # this agent was not recorded, or not given
            found = _propofol(drug, chart) if drug.agent == "propofol" else Exposure(drug, drug.measured(chart))
            if len(found.concentration.values):
                return found
    return None


def _propofol(drug: EffectSiteLabel, chart: Chart) -> Exposure:
    if drug.reads_doses(chart):
        return Exposure(drug, drug.course(chart).plasma)
    for name in filter(is_dose_track, chart):
        if (about := dose_heading(name)) and about.kind == "plasma" and (chart[name].values > 0).any():
            return Exposure(drug, chart[name].where(chart[name].values >= 0))
    with suppress(UserError):  # there are no doses, or no covariates
        return Exposure(drug, replace(drug, column=None).course(chart).plasma)
    return Exposure(drug, drug.measured(chart), at_effect_site=True)


def _fresh(points: pd.DataFrame) -> pd.DataFrame:
    return points[(points["repeat"] == 0) & (points["fresh"] == 1)]


def concentration_responses(label: Label, cases: Sequence[Case], points: pd.DataFrame) -> dict[str, Response]:
    """ke0 and the sigmoid fitted to the index of each recording that has a drug's concentration."""
    by_name = {case.name: case for case in cases}
    fits = {}
    for name, trace in _fresh(points).groupby("recording", sort=False):
        if found := exposure_of(label, by_name[name].tracks):
            drug, given, at_effect_site = found
            with suppress(UserError):  # too few points, or nothing changed
                fit = fit_response(given.time_s, given.values, trace["time_s"], trace["index"], at_effect_site)
                fits[name] = Response(**vars(fit), agent=drug.agent, unit=drug.unit)
    return fits


def response_points(label: Label, case: Case, points: pd.DataFrame, ke0_per_min: float) -> np.ndarray:
    """The fitted effect-site concentration and the index at each fresh point, as two rows."""
    found, trace = exposure_of(label, case.tracks), _fresh(points)
    assert found is not None
    time_s, values = found.concentration.time_s, found.concentration.values
    values = values if found.at_effect_site else effect_site_concentration(time_s, values, ke0_per_min)
    return np.stack([np.interp(trace["time_s"], time_s, values), trace["index"]])
