"""Responsiveness as the label, from the events of its loss and its return."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from doa_dl.errors import NoLabelError, UserError, require
from doa_dl.labels.base import Label, Tracks, each_second
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

_STATE = r"(of_)?(consciousness|response|responsiveness)"
_LOSS = rf"(lo[cr]|(loss|lost)_{_STATE}|unresponsive)"
_RETURN = rf"(ro[cr]|(return|recovery|regain(ed|ing)?)_{_STATE}|responsive)"
_SAME_EVENT_S = 2


@dataclass
class EventsLabel(Label):
    """1 while the patient responds and 0 while they do not, each second, except within `margin_s` of a change."""

    name = "events"
    title = "responsiveness"
    unit = "probability"
    limits = usual_range = (0.0, 1.0)
    rises_with_depth = False
    is_binary = True

    loss_event: str | Sequence[str] | None = None
    return_event: str | Sequence[str] | None = None
    margin_s: float = 30.0

    def __post_init__(self) -> None:
        require(0 <= self.margin_s < np.inf, f"label.margin_s must be 0 or more, got {self.margin_s}")
        self.levels = {0: "unresponsive", 1: "responsive"}
        self._patterns = _pattern(self.loss_event, _LOSS), _pattern(self.return_event, _RETURN)

    def needs(self, heading: str) -> bool:
        return False

    def transitions(self, tracks: Tracks) -> list[tuple[float, int]]:
        """The time of each change, and the state that begins there."""
        chart, changes = Chart.of(tracks), list[tuple[float, int]]()
        chart.require_readable("events")
        for time_s, text in chart.events:
            # BrainVision puts a marker's type in front of it, as in Comment/LOC.
            keys = names.key_of(text), names.key_of(text.rpartition("/")[2])
            states = [state for state, pattern in enumerate(self._patterns) if any(map(pattern.fullmatch, keys))]
            require(len(states) < 2, f"its event at {time_s:g} s fits both label.loss_event and label.return_event")
            if states and changes and changes[-1][1] == states[0]:
                require(
                    time_s - changes[-1][0] <= _SAME_EVENT_S,
                    f"has a {('loss', 'return')[states[0]]} of responsiveness at {changes[-1][0]:g} s and again at "
                    f"{time_s:g} s, with no {('return', 'loss')[states[0]]} between",
                )
            elif states:
                changes.append((time_s, states[0]))
        if not changes:
            # The texts are not quoted, since free text can name a patient.
            raise NoLabelError(
                f"none of its {len(chart.events)} events is a loss or a return of responsiveness, such as LOC or ROC. "
                "`doa-dl inspect` lists them. Set label.loss_event and label.return_event, or data.events"
            )
        if changes[-1][0] < 0 or changes[0][0] > chart.duration_s:
            raise UserError(
                f"its events run from {changes[0][0]:g} to {changes[-1][0]:g} s and do not overlap the EEG, which runs "
                f"from 0 to {chart.duration_s:g} s: set label_offset_s, or start"
            )
        return changes

    def reference(self, tracks: Tracks) -> Track:
        change_s, states = np.array(self.transitions(tracks)).T
        time_s = each_second(0, Chart.of(tracks).duration_s)
        passed = np.searchsorted(change_s, time_s, side="right")
        edges_s = np.concatenate([[-np.inf], change_s, [np.inf]])
        clear = (time_s - edges_s[passed] >= self.margin_s) & (edges_s[passed + 1] - time_s >= self.margin_s)
        return Track(time_s, np.append(1 - states[0], states)[passed]).where(clear)

    def doubts(self, tracks: Tracks) -> list[str]:
        """Each of these would call a patient who is awake unresponsive, if an event was left out."""
        changes = self.transitions(tracks)
        (first_s, first), (last_s, last) = changes[0], changes[-1]
        doubts = []
        if first and first_s > 0:
            doubts.append(f"no loss is marked before {first_s:.0f} s, so all until then counts as unresponsive")
        if not last and last_s < Chart.of(tracks).duration_s:
            doubts.append(f"no return is marked after {last_s:.0f} s, so all from then counts as unresponsive")
        return doubts


def _pattern(given: str | Sequence[str] | None, usual: str) -> re.Pattern[str]:
    """The usual names may be numbered or glossed, as in `LOC 2` and `Loss of consciousness (LOC)`."""
    if given is None:
        return re.compile(rf"{usual}(_?\d|_{usual})?")
    keys = [names.key_of(str(text)) for text in (given if isinstance(given, list | tuple) else [given])]
    require(keys and all(keys), f"label.loss_event and label.return_event must be texts, got {given!r}")
    return re.compile("|".join(map(re.escape, keys)))
