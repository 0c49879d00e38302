"""Measure the drug labels on real records, which have no EEG: python -m scripts.drug_study FOLDER

FOLDER has `cases.csv`, `sevoflurane.csv.gz` and `propofol.csv.gz` from VitalDB, with a row every 10 s, and
`plasma.csv.gz`, with measured propofol in NONMEM's layout.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.errors import UserError
from doa_dl.labels.base import build_label
from doa_dl.labels.effect_site import EffectSiteLabel
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import score_points
from doa_dl.pkpd import fit_population, fit_response, propofol_effect_site, propofol_plasma
from doa_dl.pkpd.covariates import covariates_in
from doa_dl.recordings import Track
from doa_dl.recordings.chart import Chart

HEADINGS = {"propofol_ml_per_h": "Orchestra/PPF20_RATE", "remifentanil_ml_per_h": "Orchestra/RFTN20_RATE"}
Charts = dict[str, Chart]


def charts_of(folder: Path, agent: str) -> Charts:
    cases, charts = pd.read_csv(folder / "cases.csv", index_col="caseid", dtype=str), {}
    for case, rows in pd.read_csv(folder / f"{agent}.csv.gz").groupby("caseid"):
        tracks = {HEADINGS.get(name, name): Track(rows["time_s"], rows[name]) for name in rows.columns[2:]}
        covariates = covariates_in(cases.loc[str(case)].to_dict())
        charts[str(case)] = Chart(tracks, rows["time_s"].max(), covariates=covariates)
    return charts


def points_of(charts: Charts, **settings: Any) -> pd.DataFrame:
    """BIS as the index, against this label."""
    label, tables = build_label({"name": "effect_site", **settings}), []
    for case, chart in charts.items():
        with suppress(UserError):  # Schnider's and Minto's models give some patients no volume
            reference, bis = label.reference(chart), chart["bis"]
            time_s, of_label, of_bis = np.intersect1d(reference.time_s, bis.time_s, return_indices=True)
            columns = {"time_s": time_s, "reference": reference.values[of_label], "index": bis.values[of_bis]}
            tables.append(pd.DataFrame({"patient": case, "recording": case, "repeat": 0, "fresh": 1, **columns}))
    return pd.concat(tables, ignore_index=True)


def share_deep_without_gas(points: pd.DataFrame) -> float:
    """Of cases that have a minute of BIS under 60 with a label under 0.3 vol%."""
    return float((((points["index"] < 60) & (points["reference"] < 0.3)).groupby(points["patient"]).sum() >= 6).mean())


def series_of(charts: Charts, points: pd.DataFrame, agent: str = "sevoflurane") -> dict[str, list[np.ndarray]]:
    """As `fit_response` takes them, at the times that have a label."""
    drug, series = EffectSiteLabel(agent), {}
    for case, own in points.groupby("patient"):
        given = drug.course(charts[case]).plasma if drug.is_infused else drug.measured(charts[case])
        series[case] = [given.time_s, given.values, own["time_s"].to_numpy(), own["index"].to_numpy()]
    return series


def bolus_lasts_min(charts: Charts) -> np.ndarray:
    """Until each recorded total, as one bolus, has fallen under 0.5 µg/mL at the effect site of Eleveld's model."""
    time_s, minutes = np.arange(0, 7200, 10.0), []
    for known in (chart.covariates for chart in charts.values() if "unrecorded_bolus" in chart.covariates):
        body = {key: known[key] for key in ("age", "sex", "weight_kg", "height_cm")}
        bolus_mg = float(known["unrecorded_bolus"]) * (time_s == 0)
        minutes.append(
            time_s[propofol_effect_site(time_s, 0 * time_s, "eleveld", **body, bolus_mg=bolus_mg) >= 0.5][-1:]
        )
    return np.concatenate(minutes) / 60


def performance_errors(folder: Path) -> Iterator[dict[str, Any]]:
    """Varvel's MDPE and MDAPE of each subject who has a height, by each model."""
    for subject, rows in pd.read_csv(folder / "plasma.csv.gz").query("HT > 0").groupby("ID"):
        first = rows.iloc[0]
        body = {
            "age": first.AGE,
            "weight_kg": first.WT,
            "height_cm": first.HT,
            "sex": "male" if first.M1F2 == 1 else "F",
        }
        group = "children" if first.AGE < 18 else f"adults, {'arterial' if first.A1V2 == 1 else 'venous'}"
        for model in ("marsh", "schnider", "eleveld"):
            with suppress(UserError):
                occasions = rows.groupby((rows["EVID"] == 4).cumsum())
                errors = np.concatenate([_errors(own, model, body) for _, own in occasions])
                scores = {"MDPE": np.median(errors), "MDAPE": np.median(np.abs(errors))}
                yield {"group": group, "model": model, "subject": subject, **scores}


def _errors(rows: pd.DataFrame, model: str, body: dict[str, Any]) -> np.ndarray:
    doses, samples = rows[rows["AMT"] > 0], rows[(rows["EVID"] == 0) & (rows["CP"] > 0)]
    starts, stops = doses["TIME"].to_numpy(), (doses["TIME"] + doses["AMT"] / doses["RATE"]).to_numpy()
    minutes = np.unique([*starts, *stops, *samples["TIME"]])
    rates = ((minutes[:, None] >= starts) & (minutes[:, None] < stops)) @ doses["RATE"].to_numpy()
    predicted = propofol_plasma(60 * minutes, rates, model, **body)[np.searchsorted(minutes, samples["TIME"])]
    return 100 * (samples["CP"].to_numpy()[predicted > 0] / predicted[predicted > 0] - 1)


def _print_pk(title: str, points: pd.DataFrame) -> None:
    summary = score_points(points, Rules(False, 5, False, "opposite", True)).summary
    shown = (f"{key} {one.mean:.3f} ({one.low:.3f} to {one.high:.3f})" for key, one in summary.items() if "pk" in key)
    print(f"{title}, {points['patient'].nunique()} cases:", "; ".join(shown))


def _print_population(series: dict[str, list[np.ndarray]]) -> None:
    population = fit_population(series)
    print(pd.DataFrame(map(vars, population.typical.values()), population.typical).round(2))
    print(f"pinned down: {np.mean([not fit.at_bound for fit in population.fits.values()]):.0%}")


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")  # many subjects lie outside some model's range
    gas, pumps = charts_of(folder, "sevoflurane"), charts_of(folder, "propofol")
    print("the bolus lasts, in minutes (quartiles):", np.quantile(bolus_lasts_min(gas), [0.25, 0.5, 0.75]).round())
    whole = len(points_of(gas, washout_min=0))
    for minutes in (0, 5, 10, 15, 20, 30):
        points = points_of(gas, washout_min=minutes)
        fits = pd.DataFrame(vars(fit_response(*one)) for one in series_of(gas, points).values())
        print(
            f"washout {minutes}: blank {1 - len(points) / whole:.1%},"
            f" deep without gas {share_deep_without_gas(points):.1%},"
            f" median ke0 {fits['ke0_per_min'].median():.2f} and EC50 {fits['ec50'].median():.2f},"
            f" pinned down {1 - fits['at_bound'].mean():.0%}"
        )
    _print_population(series_of(gas, points_of(gas)))
    _print_population(series_of(pumps, points_of(pumps, agent="propofol"), "propofol"))
    _print_pk("sevoflurane", points_of(gas))
    _print_pk("sevoflurane, never blank", points_of(gas, washout_min=0))
    _print_pk("MAC", points_of(gas, name="mac"))
    for model in ("marsh", "schnider", "eleveld"):
        _print_pk(f"propofol, {model}", points_of(pumps, agent="propofol", pk_model=model))
    _print_pk("remifentanil", points_of(pumps, agent="remifentanil"))
    _print_pk("both, schnider and minto", points_of(pumps, name="propofol_remifentanil"))
    both = {"name": "propofol_remifentanil", "pk_model": "eleveld", "remifentanil_model": "eleveld"}
    _print_pk("both, eleveld", points_of(pumps, **both))
    errors = pd.DataFrame(performance_errors(folder)).groupby(["group", "model"])
    print(errors.agg({"subject": "count", "MDPE": "median", "MDAPE": "median"}).round())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
