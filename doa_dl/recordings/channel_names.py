"""Finding the channels that a user means, or the frontal one."""

import re
from collections.abc import Iterable, Sequence

from doa_dl.errors import NoEegError, UserError, require
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.options import option_hint

MAX_CHANNELS = 32
_FRONTAL = re.compile(r"(^|_)(fp[12z]|af[3478z]|f[3478z]|frontal|forehead)($|_)")
_NAMED_EEG = re.compile(r"(^|_)eeg")
_NOT_EEG = re.compile(r"(^|_)(ecg|ekg|emg|eog|pleth|abp|art|resp|co2|spo2|awp|cvp|status|trigger|marker)")
_DERIVED = re.compile(r"^(delta|theta|alpha|beta|gamma|hsi|quality|impedance|imp)_")  # of an electrode, and no samples
_ELECTRODE = re.compile(r"(fp|af|f|ft|fc|c|t|tp|cp|p|po|o)(\d{1,2}|z)")


def choose_channels(available: Sequence[str], wanted: str | tuple[str, ...] | None) -> list[tuple[int, str]]:
    """The signs and names of the channels to add up: one name, a pair `A-B`, or a sum `A+B`.

    For several, it gives the terms of them all, which a reader must then place on one clock.
    """
    if isinstance(wanted, tuple):
        return [term for one in wanted for term in choose_channels(available, one)]
    listing = ", ".join(available[:40]) or "none"
    if wanted is None:
        return [(1, _frontal(available, listing))]
    if terms := _terms(available, wanted.strip()):
        return terms
    raise UserError(f"has no single channel {wanted!r}; its channels are {listing}")


def channel_list(given: str | Iterable[object]) -> tuple[str, ...]:
    """Several names, from a list or from text such as `Fp1,Fp2`."""
    parts = re.split("[,;]", given.strip().removeprefix("[").removesuffix("]")) if isinstance(given, str) else given
    listed = tuple(str(part).strip() for part in parts)
    require(listed and all(listed), f"channels must list names, such as Fp1,Fp2, got {given!r}")
    require(len(listed) <= MAX_CHANNELS, f"channels lists {len(listed)}, over the limit of {MAX_CHANNELS}")
    require(len({name.casefold() for name in listed}) == len(listed), f"channels names one twice: {', '.join(listed)}")
    return listed


def electrodes_of(name: str) -> list[str]:
    """The scalp electrodes in a name such as `EEG L1(Fp1)` or `Fp1-F7`. An ear or a mastoid is none."""
    return [word for word in names.key_of(name).split("_") if _ELECTRODE.fullmatch(word)]


def is_named_as_eeg(name: str) -> bool:
    key = names.key_of(name)
    return bool(_NAMED_EEG.search(key) or _FRONTAL.search(key))


def _called(available: Sequence[str], wanted: str) -> list[str]:
    """By name or, failing that, as the one electrode in a name. Half of a pair is not that electrode."""
    measured = (name for name in available if not _DERIVED.match(names.key_of(name)))
    by_name = [name for name in available if names.matches(name, wanted)]
    return by_name or [name for name in measured if electrodes_of(name) == [names.key_of(wanted)]]


def _terms(available: Sequence[str], wanted: str) -> list[tuple[int, str]]:
    if wanted in available:
        return [(1, wanted)]
    found = [name for name in _called(available, wanted) if ("+" in name) == ("+" in wanted)]
    if len(found) == 1:
        return [(1, found[0])]
    for operator in list(re.finditer(r"[+-]", wanted))[::-1][:8]:
        right = _called(available, wanted[operator.end() :])
        if len(right) == 1 and (left := _terms(available, wanted[: operator.start()].strip())):
            return [*left, (1 if operator[0] == "+" else -1, right[0])]
    return []


def _frontal(available: Sequence[str], listing: str) -> str:
    keys = {name: names.key_of(name.rpartition("/")[2]) for name in available}
    possible = [name for name, key in keys.items() if not (_NOT_EEG.search(key) or _DERIVED.match(key))]
    frontal = [name for name in possible if _FRONTAL.search(keys[name])]
    eeg = [name for name in possible if _NAMED_EEG.search(keys[name])]
    candidates = frontal or eeg or (possible if len(possible) == 1 else [])
    if len(candidates) == 1:
        return candidates[0]
    advice = f"choose one with {option_hint('channel')}"
    if candidates:
        raise UserError(f"has several EEG channels ({', '.join(candidates)}): {advice}, or several with --channels")
    raise NoEegError(f"has no EEG channel among its channels ({listing}): {advice}, if it has another name")
