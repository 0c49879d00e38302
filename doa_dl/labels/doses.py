"""From the tracks of a pump or a typed table to one record of propofol in mg."""

from dataclasses import dataclass, field

import numpy as np

from doa_dl.errors import NoLabelError, UserError, require
from doa_dl.pkpd.covariates import read_covariates
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables.dose_names import EXAMPLES, TYPED, dose_heading, dose_unit, is_dose_track

COVARIATE_ADVICE = ": give a column of that name in the manifest, or `covariates` to a recording in memory"
_NOTHING = Track(np.empty(0), np.empty(0))
_LOG_STEP_S = 30  # values closer than this are a pump's log, in which silence means that nothing is known
_JITTER_MG = 1.0
_FASTEST_MG_PER_S = 50


@dataclass
class DoseRecord:
    """Each rate, in mg/min, holds until the next. The boluses are in mg.

    `earlier_mg` was given before `start_s`, at a time that is unknown. Nothing is known after `stop_s`, nor within
    the `holes_s`.
    """

    rates: Track = _NOTHING
    boluses: Track = _NOTHING
    start_s: float = -np.inf
    stop_s: float = np.inf
    earlier_mg: float = 0.0
    holes_s: list[tuple[float, float]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DoseSettings:
    """Those of the label. The unit and the strength apply where the record states none."""

    column: str | None = None
    unit: str | None = None
    strength_mg_per_ml: float | None = None
    max_gap_s: float = 600.0


def dose_record(chart: Chart, settings: DoseSettings) -> DoseRecord:
    """From a typed table if there is one, else from a pump's cumulative volume, else from its rate."""
    if settings.column is None:
        chart.require_readable("doses")
    names = [settings.column] if settings.column else list(filter(is_dose_track, chart))
    typed = [name for name in names if name.startswith(TYPED)]
    by_kind: dict[str, dict[str, Track]] = {"rate": {}, "bolus": {}, "total": {}}
    for name in typed or names:
        track, about = chart[name].where(~np.isnan(chart[name].values)), dose_heading(name)
        if track.values.any() and not (about and about.kind == "plasma"):
            kind, converted = _in_mg(name, track, chart, settings)
            by_kind[kind][name] = converted
    rates, boluses, totals = by_kind.values()
    if not (rates or boluses or totals):
        raise NoLabelError(
            f"has no propofol: neither a pump's estimate, rate or volume, nor a table of doses; it has "
            f"{', '.join(chart) or 'no tracks'}. Set label.column, or data.doses"
        )
    pumps = totals or rates
    require(typed or len(pumps) < 2, f"has several tracks for propofol's dose ({', '.join(pumps)}): set label.column")
    if typed:
        parts = list(rates.values())  # one for each unit, on the same times
        record = DoseRecord(Track(parts[0].time_s, np.sum([part.values for part in parts], 0)) if parts else _NOTHING)
    elif totals:
        record = _from_total(*totals.popitem(), settings.max_gap_s)
    else:
        record = _from_rate(*rates.popitem(), settings.max_gap_s) if rates else DoseRecord()
    for name, track in boluses.items():
        require(
            typed or not _is_log(track), f"its {name} has a value on every row: list the boluses in a table of doses"
        )
    time_s, mg = np.concatenate([np.empty((2, 0)), *([one.time_s, one.values] for one in boluses.values())], axis=1)
    record.boluses = Track(np.sort(time_s), mg[np.argsort(time_s)])
    return record


def _in_mg(name: str, track: Track, chart: Chart, settings: DoseSettings) -> tuple[str, Track]:
    """Its kind, and its values in mg or mg/min."""
    about = dose_heading(name)
    stated = (about and about.unit) or track.unit or settings.unit
    if not stated and about and name.rpartition("/")[2].upper().startswith("PPF"):  # as Vital Recorder names them
        stated = {"rate": "mL/h", "total": "mL"}.get(str(about.kind))
    require(stated, f"its {name} has no unit: give {EXAMPLES}, in its heading or as label.dose_unit")
    if (unit := dose_unit(str(stated))) is None:
        raise UserError(f"its {name} is in {stated!r}, which is unknown or ambiguous: give {EXAMPLES}")
    kind = (about and about.kind) or ("rate" if unit.per_minutes else None)
    require(kind, f"its {name} could hold boluses or a running total: name it propofol_bolus or propofol_total")
    require((kind == "rate") == bool(unit.per_minutes), f"its {name} is a {kind}, and cannot be in {unit}")
    for at in track.time_s[(track.values < 0) | np.isinf(track.values)][:1]:
        raise UserError(f"its {name} is negative or infinite at {at:g} s")
    factor = 1 / (unit.per_minutes or 1)
    if unit.amount == "mL":
        strength = (about and about.strength_mg_per_ml) or settings.strength_mg_per_ml
        require(
            strength, f"its {name} is in mL of no stated strength: set label.strength_mg_per_ml, which is 10 for 1%"
        )
        factor *= strength or 0
    factor /= 1000 if unit.amount == "ug" else 1
    if unit.per_kg:
        factor *= read_covariates(chart.covariates, ["weight_kg"], f"a dose in {unit}", COVARIATE_ADVICE)["weight_kg"]
    return str(kind), Track(track.time_s, track.values * factor)


def _is_log(track: Track) -> bool:
    return len(track.time_s) > 20 and np.median(np.diff(track.time_s)) <= _LOG_STEP_S


def _from_rate(name: str, rates: Track, max_gap_s: float) -> DoseRecord:
    for at in rates.time_s[rates.values > 60 * _FASTEST_MG_PER_S][:1]:
        raise UserError(f"its {name} at {at:g} s is more than a pump can give: check its unit")
    record = DoseRecord(rates)
    if not _is_log(rates):
        return record
    if rates.values[0]:
        record.start_s = rates.time_s[0]
        record.doubts.append(f"its {name} runs from its first value: if any was given before, the label is too low")
    running = rates.values > 0
    gaps = np.flatnonzero((np.diff(rates.time_s) > max_gap_s) & (running[:-1] | running[1:]))
    if len(gaps):
        record.stop_s = rates.time_s[gaps[0]]
        record.doubts.append(
            f"its {name} breaks off at {record.stop_s:.0f} s for over label.max_gap_s: the label ends there"
        )
    elif running[-1]:
        record.stop_s = rates.time_s[-1]
    return record


def _from_total(name: str, total: Track, max_gap_s: float) -> DoseRecord:
    """The rate is steady between two readings. A fall to under a half is a new syringe."""
    # A zero from which the count comes back to where it was is a lost reading, and no new syringe.
    counted = total.where(total.values > 0)
    after = np.searchsorted(counted.time_s, total.time_s).clip(1, max(1, len(counted.values) - 1))
    padded = np.append(counted.values, 0)
    resumed = (padded[after] >= padded[after - 1]) & (total.time_s > counted.time_s[0])
    total = total.where((total.values > 0) | ~resumed)
    total = total.where(np.append(np.diff(total.time_s) > 0, True))
    time_s, mg = total.time_s, total.values
    restarts = np.flatnonzero((mg[1:] < mg[:-1] / 2) & (mg[1:] < mg[:-1] - _JITTER_MG)) + 1
    counts = np.concatenate([np.maximum.accumulate(part) for part in np.split(mg, restarts)])
    for at in time_s[counts - mg > _JITTER_MG][:1]:
        raise UserError(f"its {name} falls at {at:g} s, so it is no running total")
    given_mg, steps_s = np.diff(counts), np.diff(time_s)
    given_mg[restarts - 1] = counts[restarts]
    for at in time_s[1:][given_mg > _FASTEST_MG_PER_S * np.maximum(steps_s, 2)][:1]:
        raise UserError(f"its {name} jumps at {at:g} s by more than a pump can give: check its unit")
    record = DoseRecord(Track(time_s, np.append(60 * given_mg / steps_s, 0)))
    if mg[0] > _JITTER_MG:
        record.start_s, record.earlier_mg = time_s[0], mg[0]
    if given_mg[time_s[1:] > time_s[-1] - _LOG_STEP_S].any():  # it was still running
        record.stop_s = time_s[-1]
    gaps = np.flatnonzero((steps_s > max_gap_s) & (given_mg > 0))
    record.holes_s = [(time_s[gap], time_s[gap + 1]) for gap in gaps]
    return record
