"""From the tracks of a pump or a typed table to one record of a drug in mg."""

from dataclasses import dataclass

import numpy as np

from doa_dl.errors import NoLabelError, UserError, require
from doa_dl.labels.pump_logs import NOTHING, DoseRecord, from_rate, from_total, is_log
from doa_dl.pkpd.covariates import read_covariates
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables.dose_names import (
    EXAMPLES,
    FASTEST_ML_PER_H,
    STRONGEST_MG_PER_ML,
    TYPED,
    dose_heading,
    dose_unit,
    drug_of_track,
    strength_in_code,
)

COVARIATE_ADVICE = ": give a column of that name in the manifest, or `covariates` to a recording in memory"
_ORCHESTRA_ML_PER_H = 1200 * 1.01  # the fastest of VitalDB's pump, with room for rounding
_BY_HAND_ML_PER_H = 9000


@dataclass(frozen=True)
class DoseSettings:
    """Those of the label. The unit and the strength apply where the record states none."""

    column: str | None
    unit: str | None
    strength_mg_per_ml: float | None
    max_gap_s: float
    strength_hint: str  # the setting that gives it


def dose_record(chart: Chart, drug: str, settings: DoseSettings) -> DoseRecord:
    """From a typed table if there is one, else from a pump's cumulative volume, else from its rate."""
    if settings.column is None:
        chart.require_readable("doses")
        chart.require_readable(f"doses of {drug}")
    names = [settings.column] if settings.column else [name for name in chart if drug_of_track(name) == drug]
    typed = [name for name in names if name.startswith(TYPED)]
    by_kind: dict[str, dict[str, Track]] = {"rate": {}, "bolus": {}, "total": {}}
    fastest_mg_per_min = {}
    for name in typed or names:
        track, about = chart[name].where(~np.isnan(chart[name].values)), dose_heading(name)
        if track.values.any() and not (about and about.kind == "plasma"):
            kind, converted, fastest_mg_per_min[name] = _in_mg(name, drug, track, chart, settings)
            by_kind[kind][name] = converted
    rates, boluses, totals = by_kind.values()
    if not (rates or boluses or totals):
        raise NoLabelError(
            f"has no {drug}: neither a pump's estimate, rate or volume, nor a table of doses; it has "
            f"{', '.join(chart) or 'no tracks'}. Set label.column, or data.doses"
        )
    pumps = totals or rates
    require(typed or len(pumps) < 2, f"has several tracks for {drug}'s dose ({', '.join(pumps)}): set label.column")
    if typed:
        parts = list(rates.values())  # one for each unit, on the same times
        record = DoseRecord(Track(parts[0].time_s, np.sum([part.values for part in parts], 0)) if parts else NOTHING)
    elif pumps:
        ((name, track),) = pumps.items()
        record = (from_total if totals else from_rate)(name, track, settings.max_gap_s, fastest_mg_per_min[name])
    else:
        record = DoseRecord()
    for name, track in boluses.items():
        require(
            typed or not is_log(track), f"its {name} has a value on every row: list the boluses in a table of doses"
        )
        for at in track.time_s[(track.values < 0) | np.isinf(track.values)][:1]:
            raise UserError(f"its {name} is negative or infinite at {at:g} s")
    time_s, mg = np.concatenate([np.empty((2, 0)), *([one.time_s, one.values] for one in boluses.values())], axis=1)
    record.boluses = Track(np.sort(time_s), mg[np.argsort(time_s)])
    return record


def _in_mg(name: str, drug: str, track: Track, chart: Chart, settings: DoseSettings) -> tuple[str, Track, float]:
    """Its kind, its values in mg or mg/min, and the most that can be given in a minute."""
    about, is_vital = dose_heading(name), bool(strength_in_code(name.rpartition("/")[2].partition("_")[0].casefold()))
    stated = (about and about.unit) or track.unit or settings.unit
    if not stated and about and is_vital:
        stated = {"rate": "mL/h", "total": "mL"}.get(str(about.kind))
    require(stated, f"its {name} has no unit: give {EXAMPLES}, in its heading or as label.dose_unit")
    if (unit := dose_unit(str(stated))) is None:
        raise UserError(f"its {name} is in {stated!r}, which is unknown or ambiguous: give {EXAMPLES}")
    kind = (about and about.kind) or ("rate" if unit.per_minutes else None)
    require(kind, f"its {name} could hold boluses or a running total: name it {drug}_bolus or {drug}_total")
    require((kind == "rate") == bool(unit.per_minutes), f"its {name} is a {kind}, and cannot be in {unit}")
    factor, fastest_mg_per_min = 1 / (unit.per_minutes or 1), _BY_HAND_ML_PER_H / 60 * STRONGEST_MG_PER_ML[drug]
    if unit.amount == "mL":
        strength = (about and about.strength_mg_per_ml) or settings.strength_mg_per_ml
        require(strength, f"its {name} is in mL of no stated strength: set {settings.strength_hint}")
        factor *= strength or 0
        if kind == "rate":
            fastest_mg_per_min = (_ORCHESTRA_ML_PER_H if is_vital else FASTEST_ML_PER_H) / 60 * (strength or 0)
    factor /= 1000 if unit.amount == "ug" else 1
    if unit.per_kg:
        factor *= read_covariates(chart.covariates, ["weight_kg"], f"a dose in {unit}", COVARIATE_ADVICE)["weight_kg"]
    return str(kind), Track(track.time_s, track.values * factor), fastest_mg_per_min
