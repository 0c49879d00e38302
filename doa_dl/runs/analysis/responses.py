"""The concentration-response curve of each recording's index. No label ever uses these fits."""

from collections import defaultdict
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
from doa_dl.labels.other_drugs import DrugLabel
from doa_dl.labels.propofol_remifentanil import PropofolRemifentanilLabel
from doa_dl.pkpd import effect_site_concentration
from doa_dl.pkpd.population import FEWEST_PATIENTS, population_of
from doa_dl.pkpd.published import PUBLISHED
from doa_dl.pkpd.response import Observed
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables.dose_names import dose_heading
from doa_dl.recordings.tables.names import AGENTS, HIGHEST
from doa_dl.report.results import Population, Response


class Exposure(NamedTuple):
    """End-tidal gas or an infused drug in plasma; or, `at_effect_site`, a pump's estimate when that is all there is."""

    drug: EffectSiteLabel
    concentration: Track
    at_effect_site: bool = False


def exposure_of(label: Label, chart: Chart) -> Exposure | None:
    """Of the label's own drug, or else of the first that was given."""
    label = label.propofol if isinstance(label, PropofolRemifentanilLabel) else label
    drugs = [EffectSiteLabel(agent) for agent in AGENTS]
    for drug in (
        [label] if isinstance(label, EffectSiteLabel) else label.gases if isinstance(label, MacLabel) else drugs
    ):
        with suppress(UserError):  # this agent was not recorded, or not given
            found = _infused(drug, chart) if drug.is_infused else Exposure(drug, drug.measured(chart))
            if len(found.concentration.values):
                return found
    return None


def _infused(drug: EffectSiteLabel, chart: Chart) -> Exposure:
    if drug.reads_doses(chart):
        return Exposure(drug, drug.course(chart).plasma)
    for name, track in chart.items():
        about = dose_heading(name)
        if about and (about.drug, about.kind) == (drug.agent, "plasma") and (track.values > 0).any():
            return Exposure(drug, track.where((track.values >= 0) & (track.values <= 5 * HIGHEST[drug.agent])))
    with suppress(UserError):  # there are no doses, or no covariates
        return Exposure(drug, replace(drug, column=None).course(chart).plasma)
    return Exposure(drug, drug.measured(chart), at_effect_site=True)


def _fresh(points: pd.DataFrame) -> pd.DataFrame:
    """The fresh index at each time, as the mean over the repeats."""
    fresh = points[points["fresh"] == 1]
    return fresh.groupby(["recording", "time_s"], as_index=False)[["index"]].mean()


def concentration_responses(
    label: Label, limits: tuple[float, float] | None, cases: Sequence[Case], points: pd.DataFrame
) -> tuple[dict[str, Response], dict[str, Population]]:
    """For each recording that has a drug's concentration, and for each drug that enough patients had.

    `limits` are the index's. The time in which another hypnotic acted is left out, under any `label`.
    """
    by_name = {case.name: case for case in cases}
    by_drug: dict[tuple[str, str], dict[str, Observed]] = defaultdict(dict)
    for name, trace in points.groupby("recording", sort=False):
        trace = _fresh(trace)
        if len(trace) and (found := exposure_of(label, chart := by_name[name].tracks)):
            (drug, given, at_effect_site), time_s = found, trace["time_s"].to_numpy()
            with suppress(UserError):  # too few points, or nothing changed
                blanks = [] if isinstance(label, DrugLabel) else [one.covers(time_s) for one in drug.blanks(chart)]
                values = np.where(np.any(blanks, axis=0), np.nan, trace["index"])
                observed = Observed(given.time_s, given.values, time_s, values, at_effect_site, limits)
                by_drug[drug.agent, drug.unit][name] = observed
    fits, populations = dict[str, Response](), {}
    for (agent, unit), own in by_drug.items():
        patients = {name: by_name[name].patient for name in own}
        if len(set(patients.values())) < FEWEST_PATIENTS:
            results = {name: observed.result(observed.alone()) for name, observed in own.items()}
        else:
            population = population_of(own, patients)
            results, published = population.fits, PUBLISHED[agent]._asdict() if agent in PUBLISHED else {}
            pinned = sum(not fit.at_bound for fit in results.values())
            populations[agent] = Population(unit, len(own), pinned, population.typical, published)
        fits |= {name: Response(**vars(fit), agent=agent, unit=unit) for name, fit in results.items()}
    return fits, populations


def response_points(label: Label, case: Case, points: pd.DataFrame, ke0_per_min: float) -> np.ndarray:
    """The fitted effect-site concentration and the index at each fresh point, as two rows."""
    found, trace = exposure_of(label, case.tracks), _fresh(points)
    assert found is not None
    time_s, values = found.concentration.time_s, found.concentration.values
    values = values if found.at_effect_site else effect_site_concentration(time_s, values, ke0_per_min)
    return np.stack([np.interp(trace["time_s"], time_s, values), trace["index"]])
