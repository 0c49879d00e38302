"""The figures of probabilities: that the patient responds, or is in each state."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_dl.metrics.classes import ClassScores
from doa_dl.metrics.responsiveness import CalibrationBin
from doa_dl.metrics.rules import SIGNS
from doa_dl.report.plots import INDEX_COLOUR, REFERENCE_COLOUR, draw_confusion, new_figure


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
        panels[1].plot(table["probability"], table["responsive"], color=INDEX_COLOUR, linewidth=1)
        panels[1].scatter(table["probability"], table["responsive"], _dot_sizes(table["points"]), INDEX_COLOUR)
        panels[1].set(title="Calibration", xlabel="probability given", ylabel="share that was responsive")
    for axes in panels:
        axes.plot((0, 1), (0, 1), color=REFERENCE_COLOUR, linewidth=0.8, linestyle="--")
        axes.set_aspect("equal")
    return figure


def confusion_and_calibration(classes: ClassScores) -> Figure:
    figure = new_figure(9, 4)
    left, right = figure.subplots(1, 2)
    draw_confusion(left, classes.confusion, "most probable state")
    for place, (state, bins) in enumerate(classes.calibration.items()):
        table = pd.DataFrame(bins)
        right.plot(table["probability"], table["observed"], color=f"C{place}", linewidth=1, label=state)
        right.scatter(table["probability"], table["observed"], _dot_sizes(table["points"]), f"C{place}")
    right.plot((0, 1), (0, 1), color=REFERENCE_COLOUR, linewidth=0.8, linestyle="--")
    right.set(title="Calibration", xlabel="probability given", ylabel="share that was in the state", aspect="equal")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _dot_sizes(points: pd.Series) -> np.ndarray:
    return 10 + 200 * np.sqrt(points / points.sum())
