"""Any numeric track as the label."""

from dataclasses import dataclass

import numpy as np

from doa_dl.errors import require
from doa_dl.labels.base import Label, Tracks, find_track
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names


@dataclass
class ColumnLabel(Label):
    """Any numeric track, as it is."""

    name = "column"

    column: str
    unit: str = ""
    missing: tuple[float, ...] = ()
    rises_with_depth: bool | None = None

    def __post_init__(self) -> None:
        require(self.column, "label=column needs label.column=NAME")
        require(isinstance(self.rises_with_depth, bool | None), "label.rises_with_depth must be true, false or null")
        self.title = self.column = str(self.column)

    def needs(self, heading: str) -> bool:
        return names.matches(heading, self.column)

    def reference(self, tracks: Tracks) -> Track:
        track = find_track(tracks, self.column, self.column)
        return track.where(np.isfinite(track.values) & ~np.isin(track.values, self.missing))
