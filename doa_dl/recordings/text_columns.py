"""What a table's columns of words say about its columns of numbers. They are known by what they hold."""

import numpy as np
import pandas as pd

from doa_dl.recordings.agents import agent_track, is_unnamed_gas
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.columns import Columns
from doa_dl.recordings.tables.numbers import MISSING


def with_texts_understood(
    tracks: dict[str, Track], columns: Columns, time_s: np.ndarray
) -> tuple[dict[str, Track], list[str]]:
    """The tracks as those columns qualify them, and the headings that this used. `time_s` has each row's time.

    A column may name the agent of a gas, the unit of a gas, or what the one column of values holds in each row.
    """
    tracks, used = dict(tracks), []
    units = {heading: by_line for heading, by_line in columns.texts.items() if _are_units(by_line)}
    for heading, by_line in columns.texts.items():
        when_s = time_s[np.searchsorted(columns.lines, list(by_line))]
        timed, texts = np.isfinite(when_s), np.array(list(by_line.values()), dtype=object)
        values = [name for name in tracks if name in columns.values]
        kinds = {text for text in texts if names.role_of(text) or names.scale_of(text)}
        agents = agent_track(heading, np.maximum.accumulate(when_s[timed]), texts[timed].tolist())
        if len(values) == 1 and not names.role_of(values[0]) and kinds and not (agents and _only_agents(texts)):
            keys, numbers = _each_row(by_line, columns), columns.values[values[0]]
            unit_by_row = _each_row(next(iter(units.values())), columns) if len(units) == 1 else None
            del tracks[values[0]]
            for key in dict.fromkeys(texts):
                rows = np.flatnonzero((keys == key) & np.isfinite(time_s))
                stated = names.known_unit(unit_by_row[rows[0]]) if unit_by_row is not None and len(rows) else None
                tracks[key] = Track(
                    np.maximum.accumulate(time_s[rows]), numbers[rows], names.split_unit(key)[1] or stated or ""
                )
            return tracks, [heading, values[0], *(units if len(units) == 1 else ())]
        if agents:
            tracks |= agents
            used.append(heading)
    gases = [
        name
        for name, own in tracks.items()
        if not own.unit and (is_unnamed_gas(name) or names.role_of(name) in names.AGENTS[:3])
    ]
    for heading, by_line in units.items() if len(gases) == 1 and len(units) == 1 else ():
        gas, factors = (
            tracks[gases[0]],
            [names.VOLUME_PERCENT.get(str(names.known_unit(text)), np.nan) for text in by_line.values()],
        )
        since = np.searchsorted(time_s[np.searchsorted(columns.lines, list(by_line))], gas.time_s + 1e-6) - 1
        tracks[gases[0]] = Track(gas.time_s, gas.values * np.array(factors)[since.clip(0)], "vol%")
        used.append(heading)
    return tracks, used


def _are_units(by_line: dict[int, str]) -> bool:
    return any(names.known_unit(text) in names.VOLUME_PERCENT for text in set(by_line.values()))


def _only_agents(texts: np.ndarray) -> bool:
    return all(text.casefold() in MISSING or agent_track("", [0], [text]) for text in set(texts))


def _each_row(by_line: dict[int, str], columns: Columns) -> np.ndarray:
    return pd.Series(by_line, dtype=object).reindex(columns.lines).ffill().fillna("").to_numpy()
