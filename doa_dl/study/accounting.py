"""Accounting for every patient: who was listed, matched to a recording, usable and compared, and why not."""

from collections.abc import Mapping, Sequence

import pandas as pd

from doa_dl.cohorts.manifest import Listing
from doa_dl.study.design import Design

STAGES = ("listed", "matched", "usable", "compared")
NO_GROUP = "no group"


def account(
    listing: Listing, design: Design, mean_indices: Mapping[int, float], problems: Mapping[int, str]
) -> pd.DataFrame:
    """Return a row for each patient and group, with each of `STAGES` as True or False, and a `reason`.

    Args:
        listing: The recordings, and the patients who have none.
        design: Of the study.
        mean_indices: Of the recordings that were summed up, by their places in the listing.
        problems: Why others were not, likewise.
    """
    has_list = any(row.cells for row in listing.rows)
    rows = []
    for place, row in enumerate(listing.rows):
        is_listed = bool(row.cells) or not has_list
        is_usable = pd.notna(mean_indices.get(place))
        if place in problems:
            reason = problems[place]
        elif place in mean_indices and not is_usable:
            reason = f"{row.path.name} has no index in its span, and enters only the measures that need none"
        else:
            reason = design.reasons[place]
        is_compared = is_usable and bool(design.by) and not design.reasons[place]
        rows.append((row.patient, _group(design, place), is_listed, is_listed, is_usable, is_compared, reason))
    for place, (name, _) in enumerate(listing.unmatched, start=len(listing.rows)):
        rows.append((name, _group(design, place), True, False, False, False, "has no recording"))
    recordings = pd.DataFrame(rows, columns=["patient", "group", *STAGES, "reason"])
    summaries = dict.fromkeys(STAGES, "any") | {"reason": _joined}
    return recordings.groupby(["patient", "group"], sort=False).agg(summaries).reset_index()


def _group(design: Design, place: int) -> str:
    return "all" if design.is_number else design.groups[place]


def _joined(reasons: Sequence[str]) -> str:
    return "; ".join(dict.fromkeys(filter(None, reasons)))


def counts(patients: pd.DataFrame) -> pd.DataFrame:
    """Return how many of the `patients` of `account` reached each stage, by group, with those of none last."""
    table = patients.groupby("group")[list(STAGES)].sum()
    return table.loc[sorted(table.index, key=lambda group: not group)].rename(index={"": NO_GROUP})
