"""A method: the settings that a checkpoint holds, from the filters to the label."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any, Literal

from doa_dl.errors import UserError, require
from doa_dl.pkpd.covariates import require_covariate_names
from doa_dl.plain import Plain, flatten
from doa_dl.recordings.amplifier import Amplifier, amplifier_of
from doa_dl.recordings.channel_names import channel_list
from doa_dl.settings.schema import Arguments, typed

NO_LABEL = "none"
_OF_THE_DEVICE = ("amplifier", "guess_amplifier", "flat_uv", "lowest_sfreq")


@dataclass(frozen=True)
class Method:
    """Its groups stay as they were given. In a stored one, a key that is absent means an earlier behaviour."""

    preprocess: Arguments
    features: Arguments
    model: Arguments
    label: Arguments
    states: Literal["beside", "alone"] | None = None  # whether it learns the four states as classes
    channels: tuple[str, ...] = ()  # none for the one that a reader finds
    covariates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_covariate_names(self.covariates)
        require(len(set(self.covariates)) == len(self.covariates), "data.covariates names one twice")

    @classmethod
    def of(cls, record: Arguments) -> "Method":
        """From a run's settings, or from a checkpoint's."""
        data = record.get("data") or {}
        channels = channel_list(data["channels"]) if data.get("channels") else ()
        return typed(cls, record, channels=channels, covariates=tuple(data.get("covariates") or ()))

    def groups(self) -> Plain:
        """Its settings, but for those under `data`."""
        groups = {"preprocess": self.preprocess, "features": self.features, "model": self.model, "label": self.label}
        return groups | ({"states": self.states} if self.states else {})

    def plain(self) -> Plain:
        """As a checkpoint holds it. Through JSON, so that it loads with `weights_only=True`."""
        data = {key: value for key, value in (("channels", self.channels), ("covariates", self.covariates)) if value}
        groups = self.groups() | ({"data": data} if data else {})
        try:
            return json.loads(json.dumps(groups, default=_as_plain))
        except TypeError as error:
            odd = [key for key, value in flatten(groups).items() if not _can_be_stored(value)]
            raise UserError(
                f"{', '.join(odd)}: settings must be numbers, text, lists or dicts, for a checkpoint ({error})"
            ) from error

    @property
    def model_name(self) -> str:
        return self.model.get("name", "")

    @property
    def label_name(self) -> str:
        return self.label.get("name", "")

    @property
    def pretrains_alone(self) -> bool:
        return self.label_name == NO_LABEL

    @property
    def amplifier(self) -> Amplifier | None:
        """The one that every recording is brought to."""
        return amplifier_of(self.preprocess.get("amplifier"))

    @property
    def leaves_amplifier_open(self) -> bool:
        """Whether the cohort decides it. `unknown` is a decision: nothing is converted."""
        return self.preprocess.get("amplifier") is None

    @property
    def early_s(self) -> float:
        """How far ahead the model's `early_index` looks, if it has one. BIS trails the EEG by 25 s."""
        return self.model.get("early_s", 25)

    @property
    def parts(self) -> list[tuple[str, str]]:
        """The kind and the name of each part that it names."""
        named = [("model", self.model_name), ("label", self.label_name)]
        named.append(("smoother", (self.features.get("smoothing") or {}).get("name", "")))
        for kind in ("denoiser", "extractor"):
            named += [(kind, name) for name, own in (self.features.get(f"{kind}s") or {}).items() if own is not None]
        return [(kind, str(name)) for kind, name in named]

    def with_amplifier(self, amplifier: Amplifier | None) -> "Method":
        return replace(self, preprocess={**self.preprocess, "amplifier": amplifier and str(amplifier)})

    def other_inputs_than(self, other: "Method") -> str | None:
        """The first group in which the two differ so that weights would notice. A null is a key that is absent."""

        def shaping(group: Arguments) -> Plain:
            return {key: value for key, value in group.items() if value is not None and key not in _OF_THE_DEVICE}

        if max(1, len(self.channels)) != max(1, len(other.channels)):
            return "data.channels"
        if self.covariates != other.covariates:
            return "data.covariates"
        ours, theirs = self.plain(), other.plain()
        return next((key for key in ("preprocess", "features") if shaping(ours[key]) != shaping(theirs[key])), None)


def _as_plain(value: Any) -> Any:
    """Convert what JSON does not know: NumPy's and torch's numbers and arrays, paths, and other lists and dicts."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Sequence):
        return list(value)
    raise TypeError(f"it is a {type(value).__name__}")


def _can_be_stored(value: Any) -> bool:
    try:
        json.dumps(value, default=_as_plain)
    except TypeError:
        return False
    return True
