"""A gas analyser's word on which agent it measures. It is found by what it says, under any heading."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

VOLATILES = (*names.AGENTS[:3], "halothane", "enflurane")
_PREFIX = "agent in "
_AGENT = r"(aa|agent|agt|gas|volatile|vap(ou?r)?|an(a?es|a?esthetic)?(agent|gas)?)\d?"
_END_TIDAL = r"(f?et|fe|exp(ired)?|endtidal)"


def _place_of(text: str) -> float:
    """In `VOLATILES`, of a name or of its first letters. NaN for any other text."""
    word = re.sub(r"[\W\d_]+", " ", text).casefold().split()[:1]
    fitting = (
        place
        for place, name in enumerate(VOLATILES)
        if word and len(word[0]) > 2 and name.startswith(word[0].rstrip("eo"))
    )
    return next(fitting, np.nan)


def agent_track(heading: str, time_s: Sequence[float] | np.ndarray, texts: Sequence[str]) -> dict[str, Track]:
    """From each change of a text, if it names agents: the place of each in `VOLATILES`. Else nothing."""
    places = {text: _place_of(text) if len(text.split()) < 3 else np.nan for text in set(texts)}
    if np.isnan(list(places.values())).all() or names.is_event_heading(heading):
        return {}
    return {_PREFIX + heading: Track(np.asarray(time_s), np.array([places[text] for text in texts]))}


def is_agent_track(heading: str) -> bool:
    return heading.startswith(_PREFIX)


def agents_named(tracks: Mapping[str, Track], time_s: np.ndarray) -> dict[str, np.ndarray]:
    """For each agent that some track names, whether it does at each time."""
    named: dict[str, np.ndarray] = {}
    for track in (tracks[heading] for heading in tracks if is_agent_track(heading)):
        places = track.values[(np.searchsorted(track.time_s, time_s + 1e-6) - 1).clip(0)]
        for place in np.unique(places[np.isfinite(places)]).astype(int):
            named[VOLATILES[place]] = named.get(VOLATILES[place], False) | (places == place)
    return named


def is_unnamed_gas(heading: str) -> bool:
    """Whether it is an end-tidal concentration of whichever agent, as `AA ET` is."""
    key = names.key_of(names.split_unit(heading)[0].rpartition("/")[2]).replace("_", "")
    return bool(re.fullmatch(f"{_AGENT}{_END_TIDAL}|{_END_TIDAL}{_AGENT}", key))


def gas_of(agent: str, gas: Track, named: Mapping[str, np.ndarray]) -> Track:
    """The part of an unnamed `gas` during which no other agent is `named`."""
    others = [when for name, when in named.items() if name != agent]
    return gas.where(~np.any(others, axis=0)) if others else gas


def gases_by_agent(tracks: Mapping[str, Track]) -> dict[str, Track]:
    """A track for each agent of each unnamed gas, unless that agent has one of its own or two analysers speak."""
    if sum(map(is_agent_track, tracks)) != 1:
        return {}
    return {
        f"{names.split_unit(heading)[0]}/et_{agent}": gas_of(agent, gas, named)
        for heading, gas in tracks.items()
        if is_unnamed_gas(heading)
        for named in [agents_named(tracks, gas.time_s)]
        for agent in named
        if agent in names.AGENTS and agent not in map(names.role_of, tracks)
    }
