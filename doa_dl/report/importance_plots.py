"""The figures of `explain`."""

import pandas as pd
from matplotlib.figure import Figure

from doa_dl.labels.base import LabelDescription
from doa_dl.report import journal, plots

MOST_DRAWN = 20


def importance(table: pd.DataFrame, label: LabelDescription, title: str) -> Figure:
    """Draw the first rows of `importance.csv` or `groups.csv`, with their intervals."""
    drawn = table.head(MOST_DRAWN)
    figure = plots.new_figure(journal.COLUMN_IN, 0.8 + 0.14 * len(drawn))
    axes = figure.subplots()
    places = range(len(drawn))
    axes.axvline(0, color="grey", linewidth=0.5)
    axes.hlines(places, drawn["low"], drawn["high"], color=plots.REFERENCE_COLOUR, linewidth=0.8)
    axes.plot(drawn["mae_increase"], places, "o", color=plots.INDEX_COLOUR, markersize=3)
    axes.set(yticks=places, yticklabels=[plots.short(name) for name in drawn.iloc[:, 0]], ylim=(len(drawn) - 0.5, -0.5))
    axes.set_xlabel(journal.wrapped(f"rise in the MAE of {label.axis_title} without it", 36))
    figure.suptitle(journal.wrapped(title, 55), size="medium")
    return figure


def course(table: pd.DataFrame, points: pd.DataFrame, label: LabelDescription, title: str) -> Figure:
    """Draw a recording's index, and below it how far each column of `course.csv` moved it."""
    names = list(table)[2:]
    figure = plots.new_figure(journal.TWO_COLUMNS_IN, 1.7 + 0.55 * len(names))
    top, *panels = figure.subplots(1 + len(names), sharex=True, height_ratios=[2.5] + [1] * len(names))
    plots.draw_reference(top, points, label)
    plots.draw_index(top, points, "index", plots.INDEX_COLOUR)
    top.set_xlabel("")
    top.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    top.set_title(journal.wrapped(title, 70, 1), loc="left", size="medium")
    minutes, reach = table["time_s"] / 60, max(1e-6, table[names].abs().max().max())
    for axes, name in zip(panels, names, strict=True):
        moved = table[name]
        axes.fill_between(minutes, moved.clip(lower=0), color=journal.COLOURS[1], linewidth=0, rasterized=True)
        axes.fill_between(minutes, moved.clip(upper=0), color=journal.COLOURS[0], linewidth=0, rasterized=True)
        axes.set_ylim(-reach, reach)
        axes.text(0.5, 0.98, plots.short(name), transform=axes.transAxes, ha="center", va="top")
    panels[-1].set_xlabel("minutes")
    figure.supylabel("the index, less that without the input", size="medium")
    return figure
