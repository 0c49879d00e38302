"""The page of `doa-dl stress`."""

import pandas as pd
from matplotlib.figure import Figure

from doa_dl.plain import to_plain
from doa_dl.report import plots
from doa_dl.report.rendering import render
from doa_dl.report.results import Results

CLEAN = "none"
# Title, and format.
COLUMNS = {
    "mae": ("MAE", ".3g"),
    "bias": ("bias", "+.2f"),
    "pk": ("Pk", ".3f"),
    "early_mae": ("MAE of the early index", ".3g"),
    "coverage": ("coverage", ".1%"),
    "interval_coverage": ("inside the 90% interval", ".1%"),
    "interval_width": ("its width", ".3g"),
    "waking_missed": ("waking missed", ".1%"),
}
_SHARES = {"coverage": "#2f6fb0", "interval_coverage": "#2e8b57", "waking_missed": "#8e44ad"}
_ACROSS = 6


def columns_of(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """Those that this model and label have."""
    return {key: column for key, column in COLUMNS.items() if table[key].notna().any()}


def curves(table: pd.DataFrame) -> Figure:
    """For each fault, its error above its shares. All start from the clean EEG, and are drawn to one scale."""
    clean, shown = table[table["fault"] == CLEAN], columns_of(table)
    faults = table[table["fault"] != CLEAN].groupby("fault", sort=False)
    error, across, down = "mae" if "mae" in shown else "pk", min(_ACROSS, len(faults)), -(-len(faults) // _ACROSS)
    figure = plots.new_figure(max(6, 1.85 * across), 3.1 * down + 0.4)
    panels = figure.subplots(2 * down, across, squeeze=False)
    for place, (fault, own) in enumerate(faults):
        above, below = panels[2 * (place // across) :][:2, place % across]
        rows, steps = pd.concat([clean, own]), range(1 + len(own))
        above.plot(steps, rows[error], "o-", color=plots.INDEX_COLOUR, markersize=3)
        above.set(ylim=(0, 1.08 * table[error].fillna(0).max() or 1), xticks=steps, xticklabels=[])
        above.set_title(str(fault).replace("_", " "), fontsize=10, fontweight="bold")
        for key in filter(shown.__contains__, _SHARES):
            below.plot(steps, 100 * rows[key], "o-", color=_SHARES[key], markersize=3, label=shown[key][0])
        below.set(ylim=(-4, 104), xticks=steps, xticklabels=["clean", *(f"{value:g}" for value in own["strength"])])
        below.set_xlabel(own["unit"].iloc[0], fontsize=9)
        for axes, title in ((above, COLUMNS[error][0]), (below, "%")):
            axes.set(xlim=(-0.3, len(own) + 0.3), ylabel=title if place % across == 0 else "")
            axes.tick_params(labelsize=8, labelleft=place % across == 0)
            axes.grid(axis="y", alpha=0.3)
    figure.legend(*panels[1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    for axes in panels.ravel():
        if not axes.lines:
            axes.remove()
    return figure


def stress_page(about: Results, table: pd.DataFrame, minutes: int | None, held_out: int, stated: int) -> str:
    """`held_out` recordings were read by a fold's model, and so many had a `stated` amplifier."""
    rows, picture = table.to_dict("records"), plots.data_uri(curves(table))
    run = to_plain(about) | {"minutes": minutes, "held_out": held_out, "stated": stated}
    has_recorded = table["fault"].str.startswith("recorded_").any()
    return render(
        "stress.html", has_recorded=has_recorded, run=run, rows=rows, columns=columns_of(table), curves=picture
    )
