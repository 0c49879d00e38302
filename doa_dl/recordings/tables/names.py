"""What the names of columns, channels and units mean, however they are spelled."""

import re
import unicodedata
from collections.abc import Sequence

from doa_dl.errors import UserError

AGENTS = ("sevoflurane", "desflurane", "isoflurane", "propofol")
DRUGS = (*AGENTS, "remifentanil")  # all that have a model
# Each sedation scale's title, its value for the most awake, and that for the deepest.
SCALES = {"moaas": ("MOAA/S", 5, 0), "oaas": ("OAA/S", 5, 1), "rass": ("RASS", 4, -5), "ramsay": ("Ramsay", 1, 6)}
_END_TIDAL = r"(et|fet|fe|exp|expired|end_?tidal)"
_ROLES = {
    "bis": r"bis(_?(index|value))?|bispectral_index|db13u01",
    "sqi": r"(bis_)?sqi(10)?",
    "sevoflurane": rf"{_END_TIDAL}_?sev(o|oflurane)?|sev(o|oflurane)?(_?{_END_TIDAL})?",
    "desflurane": rf"{_END_TIDAL}_?des(flurane)?|des(flurane)?(_?{_END_TIDAL})?",
    "isoflurane": rf"{_END_TIDAL}_?iso(flurane)?|iso(flurane)?(_?{_END_TIDAL})?",
    "propofol": r"(ppf\d*|prop(ofol)?)_?(ce|effect_site)|ce_?prop(ofol)?",
    "remifentanil": r"(rftn\d*|remi(fentanil)?)_?(ce|effect_site)|ce_?remi(fentanil)?",
}
# The most that each can be: in points, vol%, µg/mL or, for remifentanil, ng/mL.
HIGHEST = {
    "bis": 100.0,
    "sqi": 100.0,
    "sevoflurane": 10.0,
    "isoflurane": 8.0,
    "desflurane": 20.0,
    "propofol": 20.0,
    "remifentanil": 100.0,
}
MICROVOLTS = {"uV": 1.0, "mV": 1e3, "V": 1e6, "nV": 1e-3}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86_400.0}
# At 101.325 kPa. A partial pressure is what acts, so this is the sea-level equivalent.
VOLUME_PERCENT = {"vol%": 1.0, "kPa": 100 / 101.325, "mmHg": 100 / 760}
_UNITS = {
    "uV": ("uv", "microv", "microvolt", "microvolts"),
    "mV": ("mv", "millivolt", "millivolts"),
    "V": ("v", "volt", "volts"),
    "nV": ("nv",),
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "msec", "millis", "milliseconds"),
    "us": ("us", "microseconds"),
    "ns": ("ns", "nanoseconds"),
    "days": ("days", "day"),
    "min": ("min", "mins", "minute", "minutes"),
    "h": ("h", "hours"),
    "vol%": ("vol%", "%", "%vol", "volpct", "pct", "percent", "v/v%"),
    "kPa": ("kpa",),
    "mmHg": ("mmhg", "torr"),
    "ug/mL": ("ug/ml", "mcg/ml", "mg/l"),
}
_SPELLINGS = {spelling: unit for unit, spellings in _UNITS.items() for spelling in spellings}


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").strip()


def key_of(name: str) -> str:
    """A name without letter case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "_", _plain(name)).strip("_")


def known_unit(text: str) -> str | None:
    return _SPELLINGS.get(_plain(text).replace(" ", "").strip("()[]"))


def require_unit(text: str, choices: dict[str, float], option: str) -> str:
    unit = known_unit(text)
    if unit not in choices:
        raise UserError(f"{option} must be one of {', '.join(choices)}, got {text!r}")
    return unit


def split_unit(heading: str) -> tuple[str, str]:
    """Split `EEG (µV)`, `EEG [uV]` or `eeg_uv` into the name and the unit, which is empty if there is none."""
    heading = heading.strip()
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", heading):
        return bracketed[1], known_unit(bracketed[2]) or bracketed[2].strip()
    if (suffixed := re.fullmatch(r"(.+?)[\s_/-]+([^\s_/-]+)", heading)) and (unit := known_unit(suffixed[2])):
        return suffixed[1], unit
    if (camel := re.fullmatch(r"(.*[a-z])(S|Ms|Uv|Mv)", heading)) and (unit := known_unit(camel[2])):
        return camel[1], unit
    return heading, ""


def matches(heading: str, wanted: str) -> bool:
    """Whether a user who wrote `wanted` can have meant `heading`, with or without its device and unit."""
    bare = split_unit(heading)[0]
    spellings = (heading, bare, bare.rpartition("/")[2], re.sub(r"(?i)^eeg[\s_]+|[\s_-]+(ref|le)$", "", bare))
    return key_of(wanted).replace("_", "") in {key_of(spelling).replace("_", "") for spelling in spellings}


def role_of(heading: str) -> str | None:
    """`bis`, `sqi` or a drug, for a track such as `BIS/BIS`, `Primus/EXP_SEVO` or `EtSevo (%)`."""
    key = key_of(split_unit(heading)[0].rpartition("/")[2])
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None)


def counts_minutes_and_seconds(heading: str) -> bool:
    """Tell whether a heading such as `time (mm:ss)` says that `1:30` below it is 90 s, and no time of day."""
    return bool(re.search(r"(?<![a-z:])(mm?|mins?)[:_]?(ss|secs?)\b|(?<![a-z:])(m|min):s\b", _plain(heading)))


def is_event_heading(heading: str) -> bool:
    return bool(
        re.fullmatch(r"(event|annotation|marker|comment|note)s?|event_\w+|description|trial_type", key_of(heading))
    )


def scale_of(heading: str) -> str | None:
    """The sedation scale that a track such as `MOAA/S` or `rass_score` is named after."""
    key = key_of(re.sub(r"[(\[].*", "", heading)).replace("_", "").removesuffix("score").removesuffix("scale")
    return key if key in SCALES else None


def distinct_labels(labels: Sequence[str]) -> list[str]:
    """Make repeated labels distinct, as `EEG#1` and `EEG#2`."""
    return [
        f"{label}#{list(labels[: place + 1]).count(label)}" if labels.count(label) > 1 else label
        for place, label in enumerate(labels)
    ]


def seconds_in(text: str, unit_s: float = 1.0) -> float | None:
    """Return the duration in a text such as `90`, `1.5 min` or `0:01:30`, if any. A bare number is in `unit_s`."""
    match = re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)|(\d+(?:\.\d+)?)\s*([a-zA-Z]*)", text.strip())
    if match is None:
        return None
    if match[1]:
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
    factor = SECONDS.get(known_unit(match[5]) or "") if match[5] else unit_s
    return None if factor is None else float(match[4]) * factor
