"""The figures of a study's groups."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from doa_dl.labels.base import LabelDescription
from doa_dl.report import journal, plots

_BANDS = ("delta", "theta", "alpha", "beta", "gamma")
MEASURES = {
    "usable_minutes": "usable time (min)",
    "blank_minutes": "blank time (min)",
    "mean_index": "mean index",
    "minutes_under_40": "under 40 (min)",
    "minutes_40_to_60": "40 to 60 (min)",
    "minutes_over_60": "over 60 (min)",
    "suppression_minutes": "suppression (min)",
    "longest_suppression_s": "longest suppression (s)",
    **{f"{band}_power_db": f"{band} power (dB)" for band in _BANDS},
    **{f"{band}_relative_power": f"{band} power (share)" for band in _BANDS},
    "aperiodic_exponent": "aperiodic exponent",
    "amplitude_suppression_minutes": "suppression by amplitude (min)",
    "alpha_peak_hz": "alpha peak (Hz)",
    "sef95_hz": "SEF95 (Hz)",
    "bis_usable_minutes": "BIS: usable time (min)",
    "bis_blank_minutes": "BIS: blank time (min)",
    "bis_mean": "BIS: mean",
    "bis_minutes_under_40": "BIS: under 40 (min)",
    "bis_minutes_40_to_60": "BIS: 40 to 60 (min)",
    "bis_minutes_over_60": "BIS: over 60 (min)",
}
_DRAWN = ("mean_index", "minutes_under_40", "suppression_minutes", "alpha_power_db", "sef95_hz")
_LEGEND_LINE_IN = 0.14


def _curves(curves: dict[str, pd.DataFrame], along: str, value: str, width_in: float) -> tuple[Figure, Axes]:
    """A line for each table, with the band of its interval, and a legend below that has room for long names."""
    width = round(14 * width_in)
    names = [
        journal.wrapped(name, width)
        if len(name) <= width
        else "\n".join(journal.wrapped(part, width, 3) for part in name.split("\n"))
        for name in curves
    ]
    n_lines = 1 + sum(name.count("\n") + 1 for name in names)
    figure = plots.new_figure(width_in, 2.2 + _LEGEND_LINE_IN * n_lines)
    axes = figure.subplots()
    handles: list[Artist] = []
    for place, curve in enumerate(curves.values()):
        colour = journal.COLOURS[place % len(journal.COLOURS)]
        axes.fill_between(curve[along], curve["low"], curve["high"], color=colour, alpha=0.2, linewidth=0)
        handles += axes.plot(curve[along], curve[value], color=colour, linewidth=1)
    has_band = any(curve["low"].notna().any() for curve in curves.values())
    handles.append(Patch(color="grey", alpha=0.2 if has_band else 0, linewidth=0))
    names.append("95% interval at each point" if has_band else "too few patients for an interval")
    # The space keeps a name that starts with an underscore, which Matplotlib would leave out.
    figure.legend(handles, [f" {name}" for name in names], loc="outside lower center")
    return figure, axes


def _by_group(curves: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {f"{name} (n = {rows['patients'].max()})": rows for name, rows in curves.groupby("group")}


def spectra(curves: pd.DataFrame) -> Figure:
    """Draw each group's mean of its patients' median spectra."""
    figure, axes = _curves(_by_group(curves), "frequency_hz", "mean", journal.COLUMN_IN)
    axes.set(xlabel="frequency (Hz)", ylabel="power (dB of 1 µV²/Hz)", xlim=(0, 45))
    return figure


def spectral_difference(curves: pd.DataFrame) -> Figure:
    """Draw the difference between the spectra of each pair of groups."""
    pairs = {f"{first}\nless {second}": rows for (first, second), rows in curves.groupby(["first", "second"])}
    figure, axes = _curves(pairs, "frequency_hz", "difference", journal.COLUMN_IN)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(xlabel="frequency (Hz)", ylabel="difference in power (dB)", xlim=(0, 45))
    return figure


def time_course(curves: pd.DataFrame, zero: str, label: LabelDescription) -> Figure:
    """Draw each group's mean index against the time from the moment `zero`."""
    groups = {name: _with_breaks(rows) for name, rows in _by_group(curves).items()}
    figure, axes = _curves(groups, "time_min", "mean", journal.TWO_COLUMNS_IN)
    axes.set(xlabel=journal.wrapped(f"time from {zero} (min)", 90), ylabel=f"mean {plots.index_title(label)}")
    if label.has_states:
        axes.set(ylim=(0, 102), yticks=(0, 20, 40, 60, 80, 100))
    counts = axes.twinx()
    for rows, colour in zip(groups.values(), journal.COLOURS, strict=False):
        counts.plot(rows["time_min"], rows["patients"], ":", color=colour, linewidth=0.7, drawstyle="steps-mid")
    most = max(1, curves["patients"].max()) if len(curves) else 1
    counts.set(ylim=(0, 6 * most), yticks=(0, most))
    counts.set_ylabel("patients (dotted)", loc="bottom")
    return figure


def _with_breaks(curve: pd.DataFrame) -> pd.DataFrame:
    """With an empty row for each bin in which no patient has an index, so that no line is drawn through it."""
    times = curve["time_min"].to_numpy()
    step = np.diff(times).min(initial=np.inf)
    gaps = times[:-1][np.diff(times) > 1.5 * step] + step
    return curve.set_index("time_min").reindex(np.union1d(times, gaps)).rename_axis("time_min").reset_index()


def _panels(patients: pd.DataFrame, height_in: float) -> tuple[Figure, dict[str, Axes]]:
    drawn = [measure for measure in _DRAWN if measure in patients]
    figure = plots.new_figure(journal.TWO_COLUMNS_IN, height_in)
    panels = dict(zip(drawn, figure.subplots(1, len(drawn)), strict=True))
    for measure, axes in panels.items():
        axes.set_ylabel(MEASURES[measure])
        if "minutes" in measure and not patients[measure].any():
            axes.set(ylim=(-0.05, 1), yticks=(0, 1))
    return figure, panels


def _dot(colour: str) -> Line2D:
    return Line2D([], [], color=colour, marker="o", markersize=2.5, linestyle="")


def dots(patients: pd.DataFrame) -> Figure:
    """Draw a panel for each main measure, with a dot for each patient and a bar at each group's median."""
    groups = dict(iter(patients.groupby(level="group")))
    letters = [chr(ord("A") + place) for place in range(len(groups))]
    names = [
        journal.wrapped(f"{letter}: each patient of {name}", 48) for letter, name in zip(letters, groups, strict=True)
    ]
    n_lines = (len(names) // 2 + 1) * max(name.count("\n") + 1 for name in names)
    figure, panels = _panels(patients, 1.9 + _LEGEND_LINE_IN * n_lines)
    for measure, axes in panels.items():
        for place, (rows, colour) in enumerate(zip(groups.values(), journal.COLOURS, strict=False)):
            spread = np.linspace(-0.15, 0.15, len(rows)) if len(rows) > 1 else np.zeros(1)
            axes.plot(place + spread, rows[measure], "o", color=colour, markersize=2.5, alpha=0.7)
            axes.hlines(rows[measure].median(), place - 0.3, place + 0.3, color="black", linewidth=1)
        axes.set(xlim=(-0.6, len(groups) - 0.4), xticks=range(len(groups)), xticklabels=letters)
    handles = [*map(_dot, journal.COLOURS[: len(groups)]), Line2D([], [], color="black", linewidth=1)]
    figure.legend(handles, [*names, "median"], loc="outside lower center", ncols=2)
    return figure


def trends(patients: pd.DataFrame, by: str) -> Figure:
    """Draw a panel for each main measure, with each patient against the number that stands as their group."""
    figure, panels = _panels(patients, 2.3)
    for measure, axes in panels.items():
        values = patients[measure].dropna()
        numbers = values.index.get_level_values("group").to_numpy(float)
        axes.plot(numbers, values, "o", color=journal.COLOURS[0], markersize=2.5, alpha=0.7)
        if len(set(numbers)) > 1:
            ends = np.array([numbers.min(), numbers.max()])
            axes.plot(ends, np.polyval(np.polyfit(numbers, values, 1), ends), color="black", linewidth=1)
        axes.set_xlabel(journal.wrapped(by, 18))
    handles = [_dot(journal.COLOURS[0]), Line2D([], [], color="black", linewidth=1)]
    figure.legend(handles, ["one patient", "least-squares line, not adjusted"], loc="outside lower center", ncols=2)
    return figure
