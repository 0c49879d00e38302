"""An infused drug's concentration over one recording, from its dose record."""

from typing import NamedTuple

import numpy as np

from doa_dl.errors import require
from doa_dl.labels.base import each_second
from doa_dl.labels.pump_logs import DoseRecord
from doa_dl.pkpd.infusions import concentrations
from doa_dl.pkpd.pk_models import Compartments
from doa_dl.recordings.recording import Track

UNITS = {"propofol": "µg/mL", "remifentanil": "ng/mL"}
_NEGLIGIBLE = 0.05  # in either unit
_FORGOTTEN = 0.1  # the share of the concentration that may rest on a dose of unknown time


class Course(NamedTuple):
    """The plasma concentration from the first dose on, and the effect site's where that is known."""

    plasma: Track
    effect_site: Track
    unknown_s: float  # for which it is left out, between the start and the end of the record


def course_of(
    drug: str, record: DoseRecord, body: Compartments, duration_s: float, ke0_per_min: float | None = None
) -> Course:
    rates, boluses = record.rates, record.boluses
    first_s = min(
        [*rates.time_s[rates.values > 0][:1], *boluses.time_s[:1], *[record.start_s] * bool(record.earlier_mg)],
        default=np.inf,
    )
    require(
        -86_400 < first_s < duration_s,
        f"its first {drug} is at {first_s:g} s, and its EEG runs from 0 to {duration_s:g} s: "
        "set label_offset_s, or start",
    )
    wanted_s = each_second(record.start_s, min(duration_s, record.stop_s))
    time_s = np.unique(np.concatenate([wanted_s, rates.time_s, boluses.time_s]))
    unit = UNITS[drug]
    per_mg = 1000 if unit == "ng/mL" else 1
    rate = np.append(0, rates.values)[np.searchsorted(rates.time_s, time_s, side="right")]
    bolus_mg = np.bincount(np.searchsorted(time_s, boluses.time_s), boluses.values, len(time_s))
    plasma, effect_site = concentrations(body, time_s, per_mg * rate, per_mg * bolus_mg, ke0_per_min)
    known = np.isin(time_s, wanted_s)
    for start_s, stop_s in record.holes_s:
        known &= (time_s <= start_s) | (time_s >= stop_s)
    if record.earlier_mg:
        # It is counted as a bolus at the start, and there is no label until little of that is left.
        earlier_mg = per_mg * record.earlier_mg * (time_s == record.start_s)
        in_plasma, left = concentrations(body, time_s, np.zeros_like(rate), earlier_mg, ke0_per_min)
        plasma, effect_site = plasma + in_plasma, effect_site + left
        settled = (left < _FORGOTTEN * effect_site) & (time_s > time_s[left.argmax()])
        known &= np.maximum.accumulate(settled)
    if len(record.unknown_mg.values):
        places = np.searchsorted(time_s, record.unknown_mg.time_s)
        most_mg = per_mg * np.bincount(places, record.unknown_mg.values, len(time_s))
        left = concentrations(body, time_s, np.zeros_like(rate), most_mg, ke0_per_min)[1]
        rising = np.diff(left, append=0) > 1e-12
        known &= (left < np.maximum(_FORGOTTEN * effect_site, _NEGLIGIBLE)) & ~rising
    recorded = Track(time_s, plasma, unit).where(time_s <= record.stop_s)
    return Course(recorded, Track(time_s, effect_site, unit).where(known), float(len(wanted_s) - known.sum()))
