"""The figures of a study, at the widths of a journal's columns."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_dl.files import write_bytes
from doa_dl.labels.base import LabelDescription
from doa_dl.preprocess.overview import Overview
from doa_dl.preprocess.spectra import FREQUENCIES_HZ
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import dose_heading
from doa_dl.report import plots

KINDS = ("png", "svg", "pdf")
MEASURES = {
    "usable_minutes": "usable time (min)",
    "blank_minutes": "blank time (min)",
    "mean_index": "mean index",
    "minutes_under_40": "under 40 (min)",
    "minutes_40_to_60": "40 to 60 (min)",
    "minutes_over_60": "over 60 (min)",
    "suppression_minutes": "suppression (min)",
    "longest_suppression_s": "longest suppression (s)",
    **{f"{band}_power_db": f"{band} power (dB)" for band in ("delta", "theta", "alpha", "beta", "gamma")},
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
_COLUMN_IN, _TWO_COLUMNS_IN = 85 / 25.4, 175 / 25.4
_STYLE = {"font.size": 7, "axes.linewidth": 0.6, "svg.fonttype": "none", "pdf.fonttype": 42}  # text stays text
_GROUP_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#000000",
    "#999999",
    "#882255",
    "#999933",
)
_SUPPRESSION_COLOUR = "#2f6fb0"
_MOST_DRUGS, _MOST_EVENTS, _MOST_POINTS = 3, 40, 3000


def save(draw: Callable[[], Figure], stem: Path) -> None:
    """As each of `KINDS`."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = draw()
        for kind in KINDS:
            write_bytes(
                stem.with_name(f"{stem.name}.{kind}"), plots.painted(figure, kind, 200 if kind == "png" else 300)
            )
            figure.set_layout_engine("none")  # it is settled, and takes most of the time


class CaseView(NamedTuple):
    recording: Recording
    overview: Overview
    table: pd.DataFrame
    rated: pd.DataFrame  # with the suppression ratio
    suppressed: np.ndarray
    bis: Track | None
    span_s: tuple[float, float]


def case(name: str, view: CaseView, label: LabelDescription) -> Figure:
    """Spectrogram, index, suppression, drugs and events on one time axis. What was not summed up is veiled."""
    drugs, end_min = _drugs(view.recording.tracks), view.recording.duration_s / 60
    figure = plots.new_figure(_TWO_COLUMNS_IN, 3.3 + 0.55 * len(drugs))
    panels = figure.subplots(3 + len(drugs), sharex=True, height_ratios=[2.2, 2.4, 1, *[1] * len(drugs)])
    figure.suptitle(plots.plain(name[:80]), x=0.01, ha="left", weight="bold")
    plots.draw_spectrogram(panels[0], view.overview)
    _draw_index(panels[1], view, label)
    rated = _thinned(view.rated)
    panels[2].fill_between(rated["time_s"] / 60, rated["suppression_ratio"], color=_SUPPRESSION_COLOUR, linewidth=0)
    panels[2].vlines(np.flatnonzero(view.suppressed == 1) / 60, 92, 104, color="black", linewidth=0.4, rasterized=True)
    panels[2].set(ylabel="suppression\nratio (%)", ylim=(0, 104))
    for axes, (drug, track) in zip(panels[3:], drugs.items(), strict=True):
        minutes, values = (one[:: len(track.values) // _MOST_POINTS + 1] for one in (track.time_s / 60, track.values))
        if "bolus" in drug or len(values) == 1:
            axes.vlines(minutes, 0, values, color=plots.REFERENCE_COLOUR, linewidth=1.5)
        else:
            axes.plot(minutes, values, color=plots.REFERENCE_COLOUR, linewidth=0.8, drawstyle="steps-post")
        title, unit = names.split_unit(drug.rpartition("/")[2] if "(" not in drug else drug.removeprefix("doses/"))
        axes.set_ylabel(f"{plots.plain(title[:18])}\n{plots.plain((unit or track.unit)[:12])}", size=6)
        axes.set_ylim(bottom=0)
    _draw_events(panels, view.recording, end_min)
    for axes in panels:
        for start, stop in ((0, view.span_s[0] / 60), (view.span_s[1] / 60, end_min)):
            if stop > start:
                axes.axvspan(start, stop, color="white", alpha=0.65, linewidth=0, zorder=3)
    panels[-1].set(xlabel="minutes", xlim=(0, end_min))
    figure.align_ylabels()
    return figure


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table[:: len(table) // _MOST_POINTS + 1]


def _draw_index(axes: Axes, view: CaseView, label: LabelDescription) -> None:
    table = _thinned(view.table)
    minutes = table["time_s"] / 60
    if "lower" in table and table["lower"].notna().any():
        style = {"color": plots.INDEX_COLOUR, "alpha": 0.2, "linewidth": 0}
        axes.fill_between(minutes, table["lower"], table["upper"], label="90% interval", **style)  # type: ignore[arg-type]
    axes.plot(minutes, table["index"], color=plots.INDEX_COLOUR, linewidth=0.8, label="index")
    if label.has_states:
        if view.bis:
            points = _thinned(pd.DataFrame({"time_s": view.bis.time_s, "bis": view.bis.values}))
            axes.plot(
                *plots.with_gaps(points, "bis"), color=plots.REFERENCE_COLOUR, linewidth=0.6, label="recorded BIS"
            )
        axes.axhspan(40, 60, color="black", alpha=0.06, linewidth=0)
        axes.set(ylim=(0, 102), yticks=(0, 40, 60, 100))
    axes.set_ylabel("index" if label.has_states else plots.plain(label.axis_title))
    axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.93), frameon=False)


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


def _draw_events(panels: np.ndarray, recording: Recording, end_min: float) -> None:
    events = [(at_s / 60, text) for at_s, text in recording.events if 0 <= at_s / 60 <= end_min]
    named_at = -np.inf
    for minute, text in events[:: len(events) // _MOST_EVENTS + 1]:
        for axes in panels:
            axes.axvline(minute, color="#555555", linewidth=0.5, linestyle=":", zorder=4)
        if minute - named_at > end_min / 45:  # or the names would lie on each other
            where, named_at = panels[0].get_xaxis_transform(), minute
            panels[0].text(minute, 1.02, plots.plain(text[:14]), transform=where, rotation=40, size=6)


def spectra(bands: Mapping[str, np.ndarray]) -> Figure:
    """Each group's median, and the ends of its interval."""
    figure = plots.new_figure(_COLUMN_IN, 2.4)
    axes, lines = figure.subplots(), []
    for (median, low, high), colour in zip(bands.values(), _GROUP_COLOURS, strict=False):
        axes.fill_between(FREQUENCIES_HZ, low, high, color=colour, alpha=0.2, linewidth=0)
        lines += axes.plot(FREQUENCIES_HZ, median, color=colour, linewidth=1)
    axes.set(xlabel="frequency (Hz)", ylabel="power (dB of 1 µV²/Hz)", xlim=(0, 45))
    axes.legend(lines, [f" {plots.plain(name[-40:])}" for name in bands], frameon=False)
    return figure


def dots(patients: pd.DataFrame) -> Figure:
    """A panel for each main measure, with a dot for each patient and a bar at each group's median."""
    drawn, groups = [name for name in _DRAWN if name in patients], dict(iter(patients.groupby(level="group")))
    figure = plots.new_figure(_TWO_COLUMNS_IN, 2.1)
    for axes, measure in zip(figure.subplots(1, len(drawn)), drawn, strict=True):
        for place, (own, colour) in enumerate(zip(groups.values(), _GROUP_COLOURS, strict=False)):
            spread = np.linspace(-0.15, 0.15, len(own)) * (len(own) > 1)
            axes.plot(place + spread, own[measure], "o", color=colour, markersize=2.5, alpha=0.7)
            axes.hlines(own[measure].median(), place - 0.3, place + 0.3, color="black", linewidth=1)
        axes.set(ylabel=MEASURES[measure], xlim=(-0.6, len(groups) - 0.4))
        axes.set_xticks(range(len(groups)), [plots.plain(str(name)[:16]) for name in groups], rotation=35, ha="right")
    return figure
