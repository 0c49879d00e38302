"""A sedation score as the label."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from doa_dl.errors import NoLabelError, UserError, require
from doa_dl.labels.base import Label, Tracks, each_second, find_track
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.events import assessment_in
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names


@dataclass
class ScoreLabel(Label):
    """An ordinal scale that is assessed now and then. A value holds from `before_s` ahead of it to `valid_s` after."""

    name = "score"
    unit = "points"

    scale: str = "moaas"
    column: str | None = None
    valid_s: float = 60.0
    before_s: float = 0.0
    missing: Sequence[float] = ()
    awake: int | None = None
    deepest: int | None = None

    def __post_init__(self) -> None:
        self._known, ends = names.scale_of(str(self.scale)), (self.awake, self.deepest)
        if self._known:
            require(
                ends == (None, None), f"label.awake and label.deepest are for a scale of your own, not {self.scale}"
            )
            self.title, awake, deepest = names.SCALES[self._known]
        elif (
            isinstance(self.awake, int) and isinstance(self.deepest, int) and 0 < abs(self.awake - self.deepest) <= 100
        ):
            self.title, awake, deepest = str(self.scale), self.awake, self.deepest
        else:
            raise UserError(
                f"label.scale must be one of {', '.join(names.SCALES)}, got {self.scale!r}. For another scale, give "
                "the whole numbers at its ends as label.awake and label.deepest"
            )
        require(
            min(self.valid_s, self.before_s) >= 0 and 1 <= self.valid_s + self.before_s < np.inf,
            "label.valid_s and label.before_s must not be negative, and must add up to a second or more",
        )
        self.limits = self.usual_range = min(awake, deepest), max(awake, deepest)
        self.rises_with_depth = deepest > awake
        self.levels = {value: str(value) for value in range(min(awake, deepest), max(awake, deepest) + 1)}

    def _names_scale(self, text: str) -> bool:
        if self.column:
            return names.matches(text, str(self.column))
        return names.scale_of(text) == self._known if self._known else names.matches(text, self.title)

    def needs(self, heading: str) -> bool:
        return self._names_scale(heading) or names.key_of(heading) == "score"

    def _assessments(self, chart: Chart) -> Track:
        """From the scale's column, else from events such as `MOAA/S 3`, else from a column named score."""
        for part in ("events", *filter(self.needs, chart.problems)):
            if part != "events" or not any(map(self.needs, chart)):
                chart.require_readable(part)
        if found := list(filter(self._names_scale, chart)):
            require(len(found) < 2, f"has several tracks for {self.title} ({', '.join(found)}): set label.column")
            return chart[found[0]]
        assessments = ((time_s, assessment_in(text)) for time_s, text in chart.events)
        noted = [(time_s, found[1]) for time_s, found in assessments if found and self._names_scale(found[0])]
        if noted:
            return Track(np.array(noted)[:, 0], np.array(noted)[:, 1])
        if self.column or not any(map(self.needs, chart)):
            raise NoLabelError(
                f"has no track and no events for {self.column or self.title}; it has {', '.join(chart) or 'no tracks'}"
                ". Set label.scale, or label.column"
            )
        return find_track(chart, "score", "score")

    def reference(self, tracks: Tracks) -> Track:
        scores = self._assessments(chart := Chart.of(tracks))
        scores = scores.where(np.isfinite(scores.values))
        absent, (low, high) = np.isin(scores.values, self.missing), self.limits
        # A signal in an EDF file is a little off its whole numbers.
        values = scores.values.round()
        for place in np.flatnonzero(
            ~absent & ((np.abs(scores.values - values) > 0.02) | (values < low) | (values > high))
        )[:1]:
            raise UserError(
                f"its {self.title} is {scores.values[place]:g} at {scores.time_s[place]:g} s, and the scale has the "
                f"whole numbers from {low:g} to {high:g}: set label.scale, or list codes for no value in label.missing"
            )
        if not len(values):
            return scores
        starts_s, time_s = scores.time_s - self.before_s, each_second(0, chart.duration_s)
        if starts_s[0] > chart.duration_s or scores.time_s[-1] + self.valid_s < 0:
            return scores  # which is then refused for lying outside the EEG
        latest = np.searchsorted(starts_s, time_s, side="right") - 1
        valid = (latest >= 0) & (time_s < scores.time_s[latest] + self.valid_s) & ~absent[latest]
        return Track(time_s, values[latest] + 0.0, self.unit).where(valid)
