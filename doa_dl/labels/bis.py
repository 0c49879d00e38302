"""BIS as the label."""

from dataclasses import dataclass

import numpy as np

from doa_dl.errors import require
from doa_dl.labels.base import Label, Tracks, find_heading
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.options import option_hint


@dataclass
class BisLabel(Label):
    """BIS without its missing codes (0 and anything negative), and without values of a poor SQI."""

    name = "bis"
    title = "BIS"
    unit = "BIS"
    limits = (0.0, 100.0)
    has_states = True
    rises_with_depth = False

    column: str | None = None
    min_sqi: float = 50

    def __post_init__(self) -> None:
        require(0 <= self.min_sqi <= 100, f"label.min_sqi must be from 0 to 100, got {self.min_sqi}")

    def needs(self, heading: str) -> bool:
        return names.role_of(heading) in ("bis", "sqi") or names.matches(heading, self.column or "bis")

    def reference(self, tracks: Tracks) -> Track:
        bis = tracks[heading := find_heading(tracks, "bis", self.column)]
        valid = (bis.values > 0) & (bis.values <= 100)
        require(
            (bis.values > 100).sum() <= valid.sum(),
            "most BIS values are above 100, so this track cannot be BIS",
        )
        require(
            not valid.any() or bis.values[valid].max() > 1, "no BIS value is above 1, so this track is on another scale"
        )
        sqi = _quality_of(heading, tracks) if self.min_sqi else None
        if sqi is not None and (sqi := sqi.where(sqi.values >= 0)).values.size:
            # The nearest SQI: a recorder stamps the two values of one message a few milliseconds apart.
            nearest = np.searchsorted((sqi.time_s[1:] + sqi.time_s[:-1]) / 2, bis.time_s)
            valid &= sqi.values[nearest] >= self.min_sqi
        return bis.where(valid)


def _quality_of(bis_heading: str, tracks: Tracks) -> Track | None:
    """The SQI of the same device, or else the only one."""
    every = [name for name in tracks if names.role_of(name) == "sqi"]
    found = [name for name in every if name.rpartition("/")[0] == bis_heading.rpartition("/")[0]] or every
    require(
        len(found) < 2,
        f"has several tracks for the SQI ({', '.join(found)}): keep one with {option_hint('ignore_columns')}",
    )
    return tracks[found[0]] if found else None
