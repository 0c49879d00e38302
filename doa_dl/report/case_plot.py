"""The figure of one recording of a study."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from doa_dl.labels.base import LabelDescription
from doa_dl.preprocess.overview import Overview
from doa_dl.recordings.events import split_scores
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import dose_heading
from doa_dl.report import journal, plots

_SUPPRESSION_COLOUR = "#2f6fb0"
_MOST_DRUGS = 3
_MOST_EVENTS = 40
_MOST_POINTS = 3000
# The layout is fixed, since Matplotlib's own would take longer than all the rest of a short case.
_LINE_IN = 0.13
_EVENTS_IN = 0.45
_LEGEND_IN = 0.75


class CaseView(NamedTuple):
    """What the figure shows."""

    recording: Recording
    overview: Overview
    table: pd.DataFrame
    rated: pd.DataFrame  # with the suppression ratio
    episodes_s: np.ndarray  # the start and the duration of each suppression
    bis: Track | None
    span_s: tuple[float, float]


def case(name: str, view: CaseView, label: LabelDescription) -> Figure:
    """Draw the spectrogram, index, suppression, drugs and events on one time axis. What was not summed up is veiled."""
    drugs = _drugs(view.recording.tracks)
    end_min = view.recording.duration_s / 60
    events = [(at_s / 60, text) for at_s, text in split_scores(view.recording.events)[0] if 0 <= at_s / 60 <= end_min]
    title = journal.wrapped(name, 95)
    top_in = 0.1 + _LINE_IN * (title.count("\n") + 1) + (_EVENTS_IN if events else 0)
    height_in = top_in + 2.6 + 0.55 * len(drugs) + _LEGEND_IN
    figure = Figure(figsize=(journal.TWO_COLUMNS_IN, height_in))
    margins = {"left": 0.09, "right": 0.9, "top": 1 - top_in / height_in, "bottom": _LEGEND_IN / height_in}
    heights = [2.2, 2.4, 1, *[1] * len(drugs)]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, gridspec_kw=margins | {"hspace": 0.2})
    figure.text(0.01, 1 - 0.05 / height_in, title, va="top", size=8)

    plots.draw_spectrogram(panels[0], view.overview)
    _draw_index(panels[1], view, label)
    _draw_suppression(panels[2], view)
    for axes, (drug, track) in zip(panels[3:], drugs.items(), strict=True):
        _draw_drug(axes, drug, track)
    _draw_events(panels, events, end_min)
    _draw_left_out(panels, view, end_min)
    panels[-1].set(xlabel="time (min)", xlim=(0, end_min))
    for axes in panels:
        axes.yaxis.set_label_coords(-0.055, 0.5)
    marks: dict[str, Artist] = {}
    for axes in panels:
        handles, meanings = axes.get_legend_handles_labels()
        marks.update(zip(meanings, handles, strict=True))
    figure.legend(list(marks.values()), list(marks), loc="lower center", ncols=5, borderaxespad=0.2)
    return figure


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table[:: len(table) // _MOST_POINTS + 1]


def _draw_index(axes: Axes, view: CaseView, label: LabelDescription) -> None:
    table = _thinned(view.table)
    minutes = table["time_s"] / 60
    axes.plot(minutes, table["index"], color=plots.INDEX_COLOUR, linewidth=0.8, label="index")
    if "lower" in table and table["lower"].notna().any():
        lower, upper = table["lower"], table["upper"]
        axes.fill_between(minutes, lower, upper, color=plots.INDEX_COLOUR, alpha=0.2, linewidth=0, label="90% interval")
    if label.has_states:
        if view.bis:
            points = _thinned(pd.DataFrame({"time_s": view.bis.time_s, "bis": view.bis.values}))
            axes.plot(
                *plots.with_gaps(points, "bis"), color=plots.REFERENCE_COLOUR, linewidth=0.6, label="recorded BIS"
            )
        axes.axhspan(40, 60, color="black", alpha=0.06, linewidth=0, label="index 40 to 60")
        axes.set(ylim=(0, 102), yticks=(0, 40, 60, 100))
    axes.set_ylabel(plots.index_title(label))


def _draw_suppression(axes: Axes, view: CaseView) -> None:
    rated = _thinned(view.rated)
    ratio = rated["suppression_ratio"]
    axes.fill_between(rated["time_s"] / 60, ratio, color=_SUPPRESSION_COLOUR, linewidth=0, label="suppression ratio")
    if len(view.episodes_s):
        axes.broken_barh(view.episodes_s / 60, (92, 12), color="black", linewidth=0.2, label="suppressed seconds")
    axes.set(ylabel="ratio (%)", ylim=(0, 104), yticks=(0, 100))


def _draw_drug(axes: Axes, drug: str, track: Track) -> None:
    every = len(track.values) // _MOST_POINTS + 1
    minutes, values = track.time_s[::every] / 60, track.values[::every]
    if "bolus" in drug or len(values) == 1:
        axes.vlines(minutes, 0, values, color=plots.REFERENCE_COLOUR, linewidth=1.5)
    else:
        axes.plot(minutes, values, color=plots.REFERENCE_COLOUR, linewidth=0.8, drawstyle="steps-post")
    title, unit = names.split_unit(drug.rpartition("/")[2] if "(" not in drug else drug.removeprefix("doses/"))
    axes.set_ylabel(f"{plots.plain(title[:12])}\n({plots.plain((unit or track.unit)[:10]) or 'no unit'})", size=6)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_locator(MaxNLocator(2))


def _drugs(tracks: Mapping[str, Track]) -> dict[str, Track]:
    """Concentrations come first, and then doses."""
    concentrations = [name for name in tracks if names.role_of(name) in names.DRUGS]
    doses = [
        name
        for name in tracks
        if (about := dose_heading(name)) and about.drug and about.kind in (None, "rate", "bolus")
    ]
    given = {
        name: tracks[name].where((tracks[name].values >= 0) & (tracks[name].values < np.inf))
        for name in concentrations + doses
    }
    return dict([(name, track) for name, track in given.items() if track.values.any()][:_MOST_DRUGS])


def _draw_events(panels: np.ndarray, events: list[tuple[float, str]], end_min: float) -> None:
    events = events[:: len(events) // _MOST_EVENTS + 1]
    minutes = [minute for minute, _ in events]
    for axes in panels if events else ():
        where = axes.get_xaxis_transform()
        axes.vlines(minutes, 0, 1, "#555555", ":", transform=where, linewidth=0.5, zorder=4, label="event")
    named_at = -np.inf
    for minute, text in events:
        if minute - named_at > end_min / 45:  # or the names would lie on each other
            named_at = minute
            name = plots.plain(text if len(text) <= 14 else f"{text[:13]}…")
            panels[0].text(minute, 1.02, name, transform=panels[0].get_xaxis_transform(), rotation=40, size=6)


def _draw_left_out(panels: np.ndarray, view: CaseView, end_min: float) -> None:
    outside_min = [(0, view.span_s[0] / 60), (view.span_s[1] / 60, end_min - view.span_s[1] / 60)]
    outside_min = [(start, length) for start, length in outside_min if length > 1e-6]
    for axes in panels if outside_min else ():
        veil = {"facecolor": "#c5d3e6", "alpha": 0.65, "zorder": 3, "transform": axes.get_xaxis_transform()}
        axes.broken_barh(outside_min, (0, 1), label="outside the span", **veil)
    bad_min = [(start_s / 60, (stop_s - start_s) / 60) for start_s, stop_s in view.recording.bad_spans_s]
    if bad_min:
        where = panels[1].get_xaxis_transform()
        panels[1].broken_barh(
            bad_min, (0, 1), facecolor="#f0c05a", alpha=0.4, transform=where, label="annotated as bad"
        )
