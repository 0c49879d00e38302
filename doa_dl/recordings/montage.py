"""A recording's channels: taking them apart, and giving a model those that it reads."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Recording

if TYPE_CHECKING:
    import pandas as pd


def samples_of(recording: Recording) -> dict[str, np.ndarray]:
    """Every channel in µV, by name."""
    return {recording.channel: recording.eeg_uv, **recording.further_eeg_uv}


def with_samples(recording: Recording, by_name_uv: Mapping[str, np.ndarray]) -> Recording:
    (channel, eeg_uv), *further = by_name_uv.items()
    return replace(recording, channel=channel, eeg_uv=eeg_uv, further_eeg_uv=dict(further))


def as_array(recording: Recording) -> np.ndarray:
    """`(time,)` for one channel, and `(channels, time)` for several."""
    return np.stack([*samples_of(recording).values()]) if recording.further_eeg_uv else recording.eeg_uv


def each_channel(recording: Recording) -> list[Recording]:
    if not recording.further_eeg_uv:
        return [recording]
    return [with_samples(recording, {name: eeg_uv}) for name, eeg_uv in samples_of(recording).items()]


def derivation(available: Sequence[str], wanted: Sequence[str]) -> list[list[tuple[int, int]]]:
    """For each `wanted` channel, the signs and places of those to add up. They are matched by name, never by order."""
    try:
        return [[(sign, available.index(own)) for sign, own in choose_channels(available, name)] for name in wanted]
    except UserError as error:
        raise UserError(f"needs the channels {', '.join(wanted)}, but {error}") from error


def derived(rows: Sequence[np.ndarray] | np.ndarray, terms: Sequence[tuple[int, int]]) -> np.ndarray:
    """One channel of a `derivation`."""
    first, *others = (rows[place] if sign > 0 else -rows[place] for sign, place in terms)
    return sum(others, first)


def selected(recording: Recording, wanted: Sequence[str]) -> Recording:
    """With these channels alone, under these names."""
    available = samples_of(recording)
    with prefix_errors(recording.source):
        terms = derivation(list(available), wanted)
    rows = list(available.values())
    return with_samples(recording, {name: derived(rows, own) for name, own in zip(wanted, terms, strict=True)})


def preferring(available: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The channels in the order in which a one-channel model tries them: any that it was trained on comes first."""
    with suppress(UserError):
        own = [name for _, name in choose_channels(available, tuple(wanted))]
        return sorted(available, key=lambda name: [name] != own)
    return list(available)


def standing_in(named: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """The channels that a user `named` for a model's: matched by name if they all are, and else in their order."""
    with suppress(UserError):
        if all(len(terms) == 1 for terms in derivation(named, wanted)):
            return tuple(name for _, name in choose_channels(named, tuple(wanted)))
    require(len(named) == len(wanted), f"the model reads {', '.join(wanted)}, so it cannot take {', '.join(named)}")
    return tuple(named)


def under_names_of(recording: Recording, wanted: Sequence[str]) -> Recording:
    """For a recording whose channels a user has named for a model that reads several."""
    available = samples_of(recording)
    with prefix_errors(recording.source):
        order = standing_in(list(available), wanted)
    return with_samples(recording, {name: available[own] for name, own in zip(wanted, order, strict=True)})


def options_for(wanted: Sequence[str], options: ReadOptions) -> ReadOptions:
    """How a source is read for a model of these channels, given what its user said."""
    if len(wanted) > 1:
        require(options.channel is None, f"the model reads {', '.join(wanted)}: name as many with --channels")
        return replace(options, channels=standing_in(options.channels or wanted, wanted))
    return replace(options, channel=wanted[0]) if wanted and not options.wanted else options


def read_by(
    predict: Callable[[Recording], "pd.DataFrame"], recording: Recording, wanted: Sequence[str]
) -> "pd.DataFrame":
    """Give `predict` the channels that its model reads.

    A one-channel model reads each of several by itself. A row then comes from the first whose status is `ok`, which
    the column `channel` names.
    """
    if len(wanted) > 1:
        return predict(selected(recording, wanted))
    if not recording.further_eeg_uv:
        return predict(recording)
    available = samples_of(recording)
    tables = {
        name: predict(with_samples(recording, {name: available[name]})) for name in preferring(list(available), wanted)
    }
    chosen = next(iter(tables.values())).assign(channel="")
    for name, table in tables.items():
        takes_over = (chosen["channel"] == "") & (table["status"] == "ok")
        chosen.loc[takes_over] = table.assign(channel=name).loc[takes_over]
    return chosen[[*chosen.columns.drop("status"), "status"]]
