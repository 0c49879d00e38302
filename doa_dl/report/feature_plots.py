"""The figures that the papers draw of their features: box plots by state, and a course beside the reference."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_dl.labels.base import LabelDescription
from doa_dl.metrics.states import STATES, state_of
from doa_dl.report.plots import INDEX_COLOUR, REFERENCE_COLOUR, new_figure, plain, with_gaps

_ACROSS = 4


def _states(reference: np.ndarray, edges: np.ndarray | None) -> np.ndarray:
    return state_of(reference) if edges is None else np.digitize(reference, edges[1:-1])


def by_state(series: Mapping[str, tuple[np.ndarray, np.ndarray]], label: LabelDescription) -> Figure:
    """A panel for each pair of values and references. A label with no states or levels is cut into four."""
    edges, names = None, list(STATES)
    if levels := label.levels:
        edges, names = np.array([*(value - 0.5 for value, _ in levels), np.inf]), [plain(name) for _, name in levels]
    elif not label.has_states:
        references = np.concatenate([reference for _, reference in series.values()])
        edges = np.linspace(references.min(), references.max(), 5)
        names = [f"{low:.3g} to\n{high:.3g}" for low, high in pairwise(edges)]
    rows = -(-len(series) // _ACROSS)
    # With fixed margins, since measuring dozens of panels would take most of a report's time.
    figure = Figure(figsize=(11, height_in := 2.2 * rows + 0.3), dpi=100)
    figure.subplots_adjust(0.05, 0.75 / height_in, 0.99, 1 - 0.3 / height_in, wspace=0.25, hspace=0.45)
    for place, (name, (values, reference)) in enumerate(series.items()):
        axes, states = figure.add_subplot(rows, _ACROSS, place + 1), _states(reference, edges)
        groups = [values[(states == state) & np.isfinite(values)] for state in range(len(names))]
        axes.boxplot(groups, whis=(5, 95), showfliers=False, medianprops={"color": INDEX_COLOUR}, manage_ticks=False)
        axes.set_xticks(range(1, len(names) + 1), names, size=8)
        axes.set_title(plain(name[:32]), size=9)
        axes.tick_params(labelsize=8)
    figure.supxlabel(
        plain(f"{'state by' if edges is None else 'level of' if levels else 'range of'} {label.title}"),
        size=10,
        y=0.05 / height_in,
    )
    return figure


def courses(points: pd.DataFrame, columns: Sequence[str], label: LabelDescription) -> Figure:
    """Each feature over one recording, with the reference on an axis of its own. `points` is as `features_to_draw`."""
    figure = new_figure(11, 1.4 * len(columns) + 0.5)
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    when = points.index.to_frame(index=False)
    for axes, column in zip(panels, columns, strict=True):
        values = when.assign(feature=points[column].to_numpy())
        axes.plot(*with_gaps(values, "feature"), color=INDEX_COLOUR, linewidth=0.6)
        axes.set_title(plain(column), size=9, loc="left", color=INDEX_COLOUR)
        beside = axes.twinx()
        beside.plot(*with_gaps(values, "reference"), color=REFERENCE_COLOUR, linewidth=0.9)
        beside.set_ylabel(plain(label.axis_title), size=9)
    panels[-1].set_xlabel("minutes")
    return figure
