"""All that a label may read of a recording: everything but its EEG."""

from collections.abc import Mapping, Sequence
from typing import Any

from doa_dl.errors import UserError
from doa_dl.recordings.recording import Event, NamedTracks, Recording, Track


class Chart(NamedTracks):
    """A recording's tracks by name, with its length, its events and its patient's covariates beside them."""

    def __init__(
        self,
        tracks: Mapping[str, Track],
        duration_s: float,
        events: Sequence[Event] = (),
        covariates: Mapping[str, Any] | None = None,
        problems: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(tracks)
        self.duration_s, self.events = duration_s, tuple(events)
        self.covariates, self.problems = dict(covariates or {}), dict(problems or {})

    @classmethod
    def of(cls, source: Recording | Mapping[str, Track]) -> "Chart":
        """Tracks that come alone are taken to end with their last value."""
        if isinstance(source, Recording):
            covariates = {"unrecorded_bolus": False, **source.covariates} if source.simulated else source.covariates
            return cls(source.tracks, source.duration_s, source.events, covariates, source.label_problems)
        if isinstance(source, Chart):
            return source
        return cls(source, max((track.time_s[-1] for track in source.values() if len(track.time_s)), default=0.0))

    def only(self, names: Sequence[str]) -> "Chart":
        """A copy with these tracks alone."""
        return Chart({name: self[name] for name in names}, self.duration_s, self.events, self.covariates, self.problems)

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Chart":
        return Chart(self, self.duration_s, self.events, {**self.covariates, **covariates}, self.problems)

    def require_readable(self, part: str) -> None:
        """Raise what went wrong when `events`, `doses` or the column of this name was read."""
        if part in self.problems:
            raise UserError(self.problems[part])
