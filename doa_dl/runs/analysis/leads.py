"""How much earlier than BIS an index rises, and the worst emergence that it missed."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from doa_dl.metrics import timing
from doa_dl.metrics.significance import mean_with_interval
from doa_dl.metrics.states import WAKING
from doa_dl.report.results import EarlyWarning, Lead, WorstEmergence


def lead_over_bis(points: pd.DataFrame) -> Lead:
    """The lead over BIS when it rises through 35: each patient's median, then the mean over patients."""
    by_patient: dict[str, list[float]] = defaultdict(list)
    for patient, trace in _traces(points, "index"):
        by_patient[patient].extend(timing.leads_s(*trace))
    return _leads(by_patient)


def early_warning(points: pd.DataFrame, ahead_s: float) -> EarlyWarning:
    """The early index's lead over BIS at emergence, which is its last rise through 70, and its false alarms."""
    by_patient: dict[str, list[float]] = defaultdict(list)
    aligned: dict[str, list[float]] = defaultdict(list)
    alarms = []
    for patient, trace in _traces(points, "early_index"):
        by_patient[patient].extend(timing.leads_s(*trace, WAKING)[-1:])
        aligned[patient].append(timing.aligned_lead_s(*trace))
        alarms.append(timing.false_alarms(*trace))
    counts, hours = zip(*alarms, strict=True)
    return EarlyWarning(
        **vars(_leads(by_patient)),
        aligned_lead_s=_leads(aligned).lead_s,
        false_alarms=sum(counts),
        steady_hours=sum(hours),
        ahead_s=ahead_s,
    )


def worst_emergence(points: pd.DataFrame) -> WorstEmergence | None:
    """Find the light stretch that was read as anaesthesia for longest, in any repeat. None if BIS was never light."""
    stretches = []
    for (patient, recording, repeat), trace in points.groupby(["patient", "recording", "repeat"], sort=False):
        shown = trace["index"].where(trace["fresh"] == 1).to_numpy(float)
        found = timing.missed_waking(trace["time_s"].to_numpy(float), shown, trace["reference"].to_numpy(float))
        for start_s, end_s, missed_s in found:
            stretches.append((missed_s, str(patient), str(recording), int(str(repeat)), start_s, end_s))
    if not stretches:
        return None
    stretches.sort(key=lambda stretch: stretch[0], reverse=True)
    by_recording: dict[str, float] = {}
    for missed_s, _, recording, *_ in stretches:
        by_recording.setdefault(recording, missed_s)
    return WorstEmergence(*stretches[0], by_recording)


def _traces(points: pd.DataFrame, column: str) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    for (patient, *_), trace in points.groupby(["patient", "recording", "repeat"], sort=False):
        time_s, index, reference = (trace[key].to_numpy(float) for key in ("time_s", column, "reference"))
        yield patient, (time_s, index, reference)


def _leads(by_patient: dict[str, list[float]]) -> Lead:
    matched = [[value for value in values if np.isfinite(value)] for values in by_patient.values()]
    lead_s = mean_with_interval([np.median(values) for values in matched if values])
    return Lead(sum(map(len, by_patient.values())), sum(map(len, matched)), lead_s)
