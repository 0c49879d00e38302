"""The reference that a model learns and is scored against."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from doa_dl.errors import NoLabelError, UserError, require
from doa_dl.plugins.building import build
from doa_dl.plugins.parts import Part
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

Tracks = Mapping[str, Track]
_MOST_AHEAD_S = 3600


class Label(Part):
    """Base of a label: it turns a recording's tracks into the reference values that a model learns.

    A subclass implements `reference`. Its arguments are the settings of `label`, in a file `label/NAME.yaml` of your
    config folder. A model is scored only against a label of the same name, title and unit.

    Attributes:
        name: What settings and checkpoints call it.
        title: What reports call it. By default, its name.
        unit: Of its values.
        limits: The lowest and the highest value. A model's index is kept within them.
        has_states: Whether it lies on the scale of BIS, with its four states.
        rises_with_depth: True for a concentration, and False for an index such as BIS. It gives the direction when
            an index of one kind is scored against a label of another. None if it is unknown.
        usual_range: What the live page's axis spans at least. None leaves that to the values.
        levels: For a label that takes only a few whole values, each one's name. It needs a `usual_range` too.
        is_binary: Whether it is 0 or 1, so that a model gives its probability.
        ahead_s: `label.ahead_s`, which any label takes: a model then learns what it will be so much later.

    Example:
        >>> from doa_dl.labels import Label
        >>> from doa_dl.recordings import Track
        >>> class Wakefulness(Label):
        ...     name, unit, limits = "wakefulness", "share", (0.0, 1.0)
        ...     def reference(self, tracks):
        ...         bis = tracks["bis"].where(tracks["bis"].values > 0)
        ...         return Track(bis.time_s, bis.values / 100)
        >>> Wakefulness().reference({"bis": Track([5, 10, 15], [90, -1, 45])}).values
        array([0.9 , 0.45])
    """

    part_kind = "label"
    title: str
    unit: str
    limits = (-math.inf, math.inf)
    has_states = False
    rises_with_depth: bool | None = None
    usual_range: tuple[float, float] | None = None
    levels: Mapping[int, str] | None = None
    is_binary = False
    ahead_s: float = 0

    def reference(self, tracks: Tracks) -> Track:
        """Make the reference of one recording.

        Args:
            tracks: Its slow tracks, by the names that its files give them. In a run, this mapping also has the
                recording's `duration_s`, `events` and `covariates` as attributes.

        Returns:
            The valid values alone, timed in seconds from the first EEG sample.

        Raises:
            UserError: If this recording cannot be labelled.
        """
        raise NotImplementedError

    def needs(self, heading: str) -> bool:
        """Whether the track called `heading` is kept once the EEG has been read. Fewer tracks save memory."""
        return True

    def doubts(self, tracks: Tracks) -> list[str]:
        """What may be wrong with the reference of these `tracks`. A run warns of each, and records none."""
        return []

    def blank_s(self, tracks: Tracks) -> dict[str, float]:
        """For how many seconds the reference of these `tracks` was left out on purpose, by the reason."""
        return {}


def find_track(tracks: Tracks, role: str, column: str | None = None) -> Track:
    return tracks[find_heading(tracks, role, column)]


def find_heading(tracks: Tracks, role: str, column: str | None = None) -> str:
    """That of the one track called `column` or, if that is not given, the one whose name says that it is `role`."""
    found = [name for name in tracks if (names.matches(name, column) if column else names.role_of(name) == role)]
    if column and column in list(tracks):
        found = [column]
    require(len(found) < 2, f"has several tracks for {column or role} ({', '.join(found)}): set label.column")
    if not found:
        raise NoLabelError(
            f"has no track for {column or role}; it has {', '.join(tracks) or 'no tracks'}. "
            "Choose another label=, or set label.column; data.unlabelled=true keeps it for pretraining, "
            "and label=none does no more than that"
        )
    return found[0]


def label_settings(label: str | Mapping[str, Any]) -> Mapping[str, Any]:
    """A label as an argument gives it: its name alone, or its settings."""
    require(isinstance(label, str | Mapping), f"label must be a name, or settings with a name, got {label!r}")
    return {"name": label} if isinstance(label, str) else dict(label)


@dataclass(frozen=True)
class LabelDescription:
    """A label as `metrics.json` and an exported card have it. The scale of BIS needs no more than its name."""

    title: str
    unit: str
    has_states: bool
    rises_with_depth: bool | None = None
    range: list[float] | None = None
    levels: list[tuple[int, str]] | None = None
    is_binary: bool = False
    ahead_s: float = 0

    @classmethod
    def of(cls, label: Label) -> "LabelDescription":
        if label.has_states:
            return cls(label.title, label.unit, True, ahead_s=label.ahead_s)
        usual = list(label.usual_range) if label.usual_range else None
        levels = sorted(label.levels.items()) if label.levels else None
        return cls(
            label.title, label.unit, False, label.rises_with_depth, usual, levels, label.is_binary, label.ahead_s
        )

    @property
    def axis_title(self) -> str:
        return self.unit or self.title


def each_second(start_s: float, stop_s: float) -> np.ndarray:
    """The times at which a label that is known throughout is given."""
    return np.arange(math.ceil(max(0, start_s)), math.floor(stop_s) + 1, dtype=float)


def ahead_suffix(ahead_s: float) -> str:
    """What a forecast adds to its label's title, and so to every page and card."""
    return f" {ahead_s:g} s ahead" if ahead_s else ""


def build_label(settings: Mapping[str, Any]) -> Label:
    """The label that the `label` settings describe."""
    ahead_s = settings.get("ahead_s", 0)
    require(
        type(ahead_s) in (int, float) and 0 <= ahead_s <= _MOST_AHEAD_S,
        f"label.ahead_s must be a number of seconds from 0 to {_MOST_AHEAD_S}, got {ahead_s!r}",
    )
    label = build(Label, {key: value for key, value in settings.items() if key != "ahead_s"})
    label.title, label.unit = getattr(label, "title", label.name), getattr(label, "unit", "")
    label.title, label.ahead_s = label.title + ahead_suffix(ahead_s), ahead_s
    return label


def reference_during(label: Label, tracks: Tracks, duration_s: float) -> Track:
    """The valid reference values that fall within the EEG, each at the time when a model should give it."""
    try:
        reference = label.reference(tracks)
    except KeyError as error:  # a plugin's plain `tracks[name]`
        raise NoLabelError(f"has no track {error}; it has {', '.join(tracks) or 'no tracks'}") from error
    require(isinstance(reference, Track), f"the label {label.name} must give a Track, got {type(reference).__name__}")
    reference = reference.where(np.isfinite(reference.values))
    if not len(reference.values):
        raise NoLabelError(f"every value of its label ({label.title}) is missing")
    reference = Track(reference.time_s - label.ahead_s, reference.values, reference.unit)
    during = reference.where((reference.time_s >= 0) & (reference.time_s <= duration_s + 1e-6))
    if not len(during.values):
        raise UserError(
            f"its labels run from {reference.time_s[0]:g} to {reference.time_s[-1]:g} s and do not overlap the EEG, "
            f"which runs from 0 to {duration_s:g} s: set label_offset_s, or start"
        )
    return during


def targets_at(reference: Track, time_s: np.ndarray, step_s: float) -> np.ndarray:
    """For each window, the first reference value that it would be scored against; NaN if there is none."""
    first = np.searchsorted(reference.time_s, time_s - 1e-6)
    in_step = np.append(reference.time_s, np.inf)[first] < time_s + step_s - 1e-6
    return np.where(in_step, np.append(reference.values, np.nan)[first], np.nan).astype(np.float32)
