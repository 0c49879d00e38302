"""One rule for every reader: each part of an input is used, or listed as not used."""

from collections.abc import Mapping, Sequence

import numpy as np

from doa_dl.recordings.agents import is_agent_track, is_unnamed_gas
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import is_dose_track

NOT_USED = "not used: "  # the start of the note that lists them
_ALIKE = 0.02  # of a track's largest value, for rounding


def add_tracks(
    tracks: dict[str, Track], found: Mapping[str, Track], origin: str, chosen: bool, contents: Contents
) -> None:
    """Add those of the file `origin`. Where the user has `chosen` that file, its tracks replace others of their name.

    Two of one name are otherwise joined if they follow each other, and are one if they agree. If not, both stay, and
    the label that needs one refuses to choose.
    """
    for name, track in found.items():
        same = next((own for own in tracks if names.key_of(own) == names.key_of(name)), None)
        if same is None:
            tracks[name] = track
            continue
        earlier, later = (own.where(own.values > 0) for own in (tracks[same], track))
        if not len(later.values):
            contents.unused.append(f"the empty {name} of {origin}")
        elif not chosen and len(earlier.values) and (joined := _joined(tracks[same], track)):
            tracks[same] = joined
            contents.notes.append(f"{name} goes on in {origin}")
        elif chosen or not len(earlier.values) or _agree(earlier, later):
            del tracks[same]
            tracks[name] = track
            contents.unused.append(f"the other {same}, since {origin} has it")
        else:
            tracks[f"{origin}/{name}"] = track


def _joined(one: Track, other: Track) -> Track | None:
    first, second = sorted((one, other), key=lambda track: track.time_s[0])
    if first.time_s[-1] >= second.time_s[0] or first.unit != second.unit:
        return None
    return Track(np.append(first.time_s, second.time_s), np.append(first.values, second.values), first.unit)


def _agree(one: Track, other: Track) -> bool:
    shared = other.where((other.time_s >= one.time_s[0]) & (other.time_s <= one.time_s[-1]))
    differences = np.abs(np.interp(shared.time_s, one.time_s, one.values) - shared.values)
    return bool(len(differences) and np.quantile(differences, 0.9) <= _ALIKE * one.values.max())


def has_meaning(heading: str, tracks: Mapping[str, Track]) -> bool:
    """Whether some built-in label reads this track without being told to."""
    is_named_gas = is_unnamed_gas(heading) and any(map(is_agent_track, tracks))
    return bool(
        names.role_of(heading)
        or names.scale_of(heading)
        or is_dose_track(heading)
        or is_agent_track(heading)
        or is_named_gas
    )


def unused_parts(contents: Contents, tracks: dict[str, Track], options: ReadOptions) -> list[str]:
    """What the readers listed, the channels that were not chosen, and the tracks that no label knows.

    Tracks that `ignore_columns` names are taken out of `tracks`.
    """
    chosen = {channel.name for _, channel in contents.chosen(options)} | contents.accounted
    parts = [
        *contents.unused,
        *(f"channel {channel.name}" for channel in contents.channels if channel.name not in chosen),
    ]
    parts += [
        f"track {name}"
        for name in tracks
        if options.ignores(name)
        or not (has_meaning(name, tracks) or name in contents.understood or names.is_event_heading(name))
    ]
    for name in list(filter(options.ignores, tracks)):
        del tracks[name]
    return list(dict.fromkeys(parts))


def absent_columns(unused: Sequence[str], options: ReadOptions) -> list[str]:
    """A doubt for each name in `ignore_columns` that left nothing out."""
    return [
        f"has no column {name} to ignore"
        for name in options.ignore_columns or ()
        if not any(names.key_of(name) in names.key_of(part) for part in unused)
    ]
