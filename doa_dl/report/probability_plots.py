"""The figures of an index against responsiveness."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_dl.metrics.responsiveness import CalibrationBin
from doa_dl.metrics.rules import SIGNS
from doa_dl.report.plots import INDEX_COLOUR, REFERENCE_COLOUR, new_figure


def roc_and_calibration(points: pd.DataFrame, bins: list[CalibrationBin] | None, direction: str | None) -> Figure:
    """Of all patients together. Only a probability has a calibration."""
    from sklearn.metrics import roc_curve  # the light install draws other pages without it

    scored = points.dropna(subset="index")
    figure = new_figure(11, 4)
    panels = figure.subplots(1, 1 + (bins is not None), squeeze=False)[0]
    if scored["reference"].nunique() == 2:
        index = SIGNS[direction or "same"] * scored["index"].to_numpy(float)
        panels[0].plot(*roc_curve(scored["reference"].to_numpy(int), index)[:2], color=INDEX_COLOUR)
    panels[0].set(title="ROC curve", xlabel="1 − specificity", ylabel="sensitivity")
    if bins:
        table = pd.DataFrame(bins)
        sizes = 10 + 200 * np.sqrt(table["points"] / table["points"].sum())
        panels[1].plot(table["probability"], table["responsive"], color=INDEX_COLOUR, linewidth=1)
        panels[1].scatter(table["probability"], table["responsive"], sizes, INDEX_COLOUR)
        panels[1].set(title="Calibration", xlabel="probability given", ylabel="share that was responsive")
    for axes in panels:
        axes.plot((0, 1), (0, 1), color=REFERENCE_COLOUR, linewidth=0.8, linestyle="--")
        axes.set_aspect("equal")
    return figure
