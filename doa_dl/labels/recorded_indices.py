"""The indices that monitors recorded beside the EEG. A run scores them like its own."""

from collections.abc import Sequence
from contextlib import suppress

from doa_dl.errors import NoLabelError, UserError, require
from doa_dl.labels.base import Label, Tracks, find_track
from doa_dl.labels.bis import BisLabel
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

BIS = "BIS"


def recorded_indices(tracks: Tracks, label: Label, wanted: Sequence[str] | None) -> dict[str, Track]:
    """The valid values of each that this recording has. By default that is BIS, unless it is the label."""
    found = {}
    for name in map(str, ["bis"] * (not label.has_states) if wanted is None else wanted):
        # One that nobody asked for must stop no run.
        with suppress(UserError if wanted is None else NoLabelError):
            if names.key_of(name) == "bis":
                found[BIS] = BisLabel().reference(tracks)
            else:
                track = find_track(tracks, name, name)
                valid = (track.values >= 0) & (track.values <= 100)
                require(
                    valid.sum() >= (track.values > 100).sum(), f"most of its {name} is above 100, so it is no index"
                )
                found[name] = track.where(valid)
    return {name: track for name, track in found.items() if len(track.values)}


def require_recorded(wanted: Sequence[str] | None, label: Label, found: Sequence[dict[str, Track]]) -> None:
    """Refuse a name in `monitors` that no recording has, or that is the label."""
    for name in map(str, wanted or ()):
        is_bis = names.key_of(name) == "bis"
        require(label.rises_with_depth is not None, "monitors needs the label's direction: set label.rises_with_depth")
        require(not (is_bis and label.has_states), "monitors cannot have bis while that is the label")
        require(any((BIS if is_bis else name) in own for own in found), f"monitors has {name}, and no recording has it")
