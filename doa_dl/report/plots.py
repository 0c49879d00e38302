"""Figures, drawn without pyplot so that no window or global state is involved."""

import base64
import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_dl.labels.base import LabelDescription
from doa_dl.metrics.states import ANAESTHETISED_UP_TO, STATES, UPPER_EDGES, WAKING
from doa_dl.pkpd import sigmoid_emax
from doa_dl.preprocess.overview import Overview
from doa_dl.preprocess.spectra import FREQUENCIES_HZ

if TYPE_CHECKING:  # the light install draws recordings without numba
    from doa_dl.metrics.summary import Scores
    from doa_dl.report.results import Response, WorstEmergence

INDEX_COLOUR, REFERENCE_COLOUR = "#c8401e", "#22303f"
_MAX_POINTS = 200_000
_AROUND_S = 300
_MAX_LETTERS = 32


def plain(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and an SVG file can hold no control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")


def short(name: str) -> str:
    """Give a name as `plain` text that leaves room for the figure. Its end tells runs apart."""
    return plain(name if len(name) <= _MAX_LETTERS else f"…{name[1 - _MAX_LETTERS :]}")


def new_figure(width_in: float, height_in: float) -> Figure:
    return Figure(figsize=(width_in, height_in), dpi=100, layout="constrained")


def painted(figure: Figure, kind: str = "png", dpi: int | None = None) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def data_uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(painted(figure)).decode()


def index_title(label: LabelDescription) -> str:
    """Return the title of an axis of a model's index, with its unit."""
    return "index (0 to 100)" if label.has_states else plain(label.axis_title)


def draw_spectrogram(axes: Axes, overview: Overview) -> None:
    extent = (0, overview.duration_s / 60, FREQUENCIES_HZ[0], FREQUENCIES_HZ[-1])
    power_db = overview.power_db.astype(np.float32)
    image = axes.imshow(
        power_db, "turbo", origin="lower", aspect="auto", extent=extent, vmin=-20, vmax=20, interpolation="none"
    )
    axes.set_ylabel("frequency (Hz)")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.012, 1)), label="dB of 1 µV²/Hz", ticks=(-20, 0, 20))


def draw_reference(axes: Axes, points: pd.DataFrame, label: LabelDescription) -> None:
    axes.plot(
        *with_gaps(points.drop_duplicates("time_s"), "reference"),
        color=REFERENCE_COLOUR,
        linewidth=1.1,
        label="reference",
    )
    axes.set(xlabel="minutes", ylabel=plain(label.axis_title))
    if label.has_states:
        axes.set(ylim=(0, 102), yticks=(0, *UPPER_EDGES, 100))
        axes.grid(axis="y", alpha=0.3)


def with_gaps(points: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Minutes and values, with a break in the line where the reference is missing, and between repeats."""
    minutes, values = points["time_s"].to_numpy(float) / 60, points[column].to_numpy(float)
    steps = np.diff(minutes)
    gaps = 1 + np.flatnonzero((steps > 5 * np.median(steps)) | (steps < 0)) if len(steps) else np.empty(0, int)
    return np.insert(minutes, gaps, minutes[gaps]), np.insert(values, gaps, np.nan)


def draw_index(axes: Axes, points: pd.DataFrame, name: str, colour: str) -> None:
    shown = points.assign(index=points["index"].where(points["fresh"] == 1))
    axes.plot(*with_gaps(shown, "index"), color=colour, linewidth=0.9, label=short(name))


def draw_interval(axes: Axes, points: pd.DataFrame) -> None:
    if "lower" in points and points["lower"].notna().any():
        minutes, lower = with_gaps(points, "lower")
        upper = with_gaps(points, "upper")[1]
        axes.fill_between(minutes, lower, upper, color=INDEX_COLOUR, alpha=0.2, linewidth=0, label="90% interval")


def emergence(points: pd.DataFrame, worst: "WorstEmergence", label: LabelDescription) -> Figure:
    """Draw the minutes around the `worst` emergence of these `points`, and mark each value that was missed."""
    points = points[(points["recording"] == worst.recording) & (points["repeat"] == worst.repeat)]
    points = points[points["time_s"].between(worst.start_s - _AROUND_S, worst.end_s + _AROUND_S)]
    missed = points[(points["reference"] >= WAKING) & (points["index"] <= ANAESTHETISED_UP_TO) & (points["fresh"] == 1)]
    figure = new_figure(11, 2.6)
    axes = figure.subplots()
    draw_interval(axes, points)
    draw_reference(axes, points, label)
    draw_index(axes, points, "index", INDEX_COLOUR)
    axes.plot(missed["time_s"] / 60, missed["index"], "x", color="black", markersize=4, label="read as anaesthesia")
    axes.legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False, fontsize="small")
    return figure


def trace(
    overview: Overview, points: pd.DataFrame, label: LabelDescription, index: LabelDescription | None = None
) -> Figure:
    """`index` describes an index of another kind than the label, which gets an axis of its own."""
    figure = new_figure(11, 3.8 if len(points) else 2)
    panels = figure.subplots(1 + bool(len(points)), sharex=True, squeeze=False)[:, 0]
    draw_spectrogram(panels[0], overview)
    panels[-1].set_xlabel("minutes")
    if len(points) and index:
        draw_reference(panels[1], points, label)
        draw_index(beside := panels[1].twinx(), points, "index", INDEX_COLOUR)
        beside.set_ylabel(plain(f"index ({index.axis_title})"), color=INDEX_COLOUR)
    elif len(points):
        draw_interval(panels[1], points)
        draw_reference(panels[1], points, label)
        draw_index(panels[1], points, "index", INDEX_COLOUR)
        if "suppression_ratio" in points and (points["suppression_ratio"] >= 1).any():
            panels[1].fill_between(
                *with_gaps(points, "suppression_ratio"),
                color="#2f6fb0",
                alpha=0.5,
                linewidth=0,
                label="suppression ratio (%)",
            )
        panels[1].legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False, fontsize="small")
    return figure


def agreement(points: pd.DataFrame, scores: "Scores", label: LabelDescription) -> Figure:
    """Scatter and Bland-Altman of the fresh values and, for BIS, confusion."""
    scored = points[points["fresh"] == 1].dropna(subset="index")
    scored = scored[:: len(scored) // _MAX_POINTS + 1]
    index, reference = scored["index"].to_numpy(float), scored["reference"].to_numpy(float)
    unit = plain(label.axis_title)
    figure = new_figure(11, 3.7)
    panels = figure.subplots(1, 2 + bool(scores.confusion))
    density = {"gridsize": 45, "bins": "log", "cmap": "viridis", "mincnt": 1, "linewidths": 0}
    panels[0].hexbin(reference, index, **density)
    panels[0].axline((reference.min(), reference.min()), slope=1, color=INDEX_COLOUR, linewidth=1)
    panels[0].set(title="Index against reference", xlabel=f"reference ({unit})", ylabel=f"index ({unit})")
    panels[1].hexbin((index + reference) / 2, index - reference, **density)
    for key, value in vars(scores.bland_altman).items():
        panels[1].axhline(value, color=INDEX_COLOUR, linewidth=1, linestyle="-" if key == "bias" else "--")
    panels[1].set(title="Bland-Altman", xlabel=f"mean of the two ({unit})", ylabel="index − reference")
    if scores.confusion:
        draw_confusion(panels[2], scores.confusion, "index")
        if scores.repeats:
            panels[2].set_title(f"Confusion, all {points['repeat'].nunique()} repeats")
    return figure


def draw_confusion(axes: Axes, confusion: list[list[int]], read_from: str) -> None:
    counts = np.array(confusion)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    axes.imshow(shares, "Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(
            column, row, f"{shares[row, column]:.0%}\n{count}", ha="center", va="center", color=colour, size="small"
        )
    axes.set(title="Confusion", xlabel=read_from, ylabel="reference")
    axes.set(xticks=range(4), xticklabels=STATES, yticks=range(4), yticklabels=STATES)


def concentration_responses(curves: Mapping[str, tuple[np.ndarray, "Response"]]) -> Figure:
    """A panel for each recording: its points as (concentration, index) rows, and its fit."""
    rows = -(-len(curves) // 4)
    figure = new_figure(11, 2.4 * rows + 0.3)
    for place, (name, (points, fit)) in enumerate(curves.items()):
        axes = figure.add_subplot(rows, 4, place + 1)
        axes.plot(*points, ".", color=REFERENCE_COLOUR, markersize=2, alpha=0.5)
        concentration = np.linspace(0, points[0].max(), 100)
        axes.plot(
            concentration,
            sigmoid_emax(concentration, fit.emax, fit.emin, fit.ec50, fit.gamma),
            INDEX_COLOUR,
        )
        axes.set_title(plain(name[:28]), size="small")
        axes.set_xlabel(f"{fit.agent} ({fit.unit})", size="small")
    figure.supxlabel("effect-site concentration with the fitted ke0", size="medium")
    figure.supylabel("index", size="medium")
    return figure


def _colour(place: int) -> str:
    return f"C{place % 10}"


def overlay(points_by_run: Mapping[str, pd.DataFrame], label: LabelDescription, units: Mapping[str, str]) -> Figure:
    """The reference with the indices in its unit, and a further panel for each other unit."""
    others = list(dict.fromkeys(units.values()))
    figure = new_figure(11, 3 + 1.5 * len(others))
    panels = figure.subplots(1 + len(others), sharex=True, squeeze=False)[:, 0]
    for place, (name, points) in enumerate(points_by_run.items()):
        draw_index(panels[1 + others.index(units[name]) if name in units else 0], points, name, _colour(place))
    draw_reference(panels[0], next(iter(points_by_run.values())), label)
    for axes, unit in zip(panels[1:], others, strict=True):
        axes.set_ylabel(plain(unit))
    for axes in panels:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        axes.set_xlabel("minutes" if axes is panels[-1] else "")
    return figure


def scores_by_patient(scores: Mapping[str, Mapping[str, Mapping[str, float]]], titles: Mapping[str, str]) -> Figure:
    """A panel for each score in `titles`, a row for each run, and a dot for each patient."""
    figure = new_figure(11, 1 + 0.35 * len(scores))
    panels = figure.subplots(1, len(titles), sharey=True, squeeze=False)[0]
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        for place, patients in enumerate(scores.values()):
            values = [patient[key] for patient in patients.values() if key in patient]
            axes.plot(values, [place] * len(values), "o", color=_colour(place), alpha=0.45, markersize=5)
        axes.set_title(textwrap.fill(title, 12), size="medium")
    panels[0].set(
        yticks=range(len(scores)), yticklabels=[short(name) for name in scores], ylim=(len(scores) - 0.5, -0.5)
    )
    return figure


def differences(tests: Sequence[Mapping[str, Any]], titles: Mapping[str, str]) -> Figure:
    """Draw each pair's difference with its interval, in a panel for each score in `titles`."""
    pairs = list(dict.fromkeys((test["first"], test["second"]) for test in tests))
    figure = new_figure(11, 1.1 + 0.4 * len(pairs))
    panels = figure.subplots(1, len(titles), sharey=True, squeeze=False)[0]
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        axes.axvline(0, color="grey", linewidth=0.7)
        for test in (test for test in tests if test["score"] == key):
            place = pairs.index((test["first"], test["second"]))
            axes.plot([test["low"], test["high"]], [place, place], color=REFERENCE_COLOUR, linewidth=1)
            axes.plot(test["difference"], place, "o", color=INDEX_COLOUR, markersize=4)
        axes.set_title(textwrap.fill(title, 12), size="medium")
        axes.locator_params("x", nbins=3)
    names = [f"{short(first)}\n− {short(second)}" for first, second in pairs]
    panels[0].set(yticks=range(len(pairs)), yticklabels=names, ylim=(len(pairs) - 0.5, -0.5))
    return figure


def learning_curves(curves: Mapping[str, Mapping[int, Mapping[str, float]]], title: str) -> Figure:
    """For each method, its score with the interval at each number of labelled patients."""
    figure = new_figure(11, 3.2)
    axes = figure.subplots()
    for place, (name, scores) in enumerate(curves.items()):
        counts = sorted(scores)
        mean, low, high = (np.array([scores[count][key] for count in counts]) for key in ("mean", "low", "high"))
        bars = np.nan_to_num([mean - low, high - mean]).clip(0)
        axes.errorbar(counts, mean, bars, fmt="o-", color=_colour(place), capsize=3, label=plain(name))
    axes.set(xlabel="labelled patients in each fold", ylabel=title)
    axes.set_xticks(sorted({count for scores in curves.values() for count in scores}))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure
