"""What a user can say about a file that the file does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from doa_dl.errors import UserError, require
from doa_dl.recordings.amplifier import UNKNOWN, amplifier_of
from doa_dl.recordings.channel_names import channel_list
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.options import TableOptions


@dataclass(frozen=True)
class ReadOptions(TableOptions):
    """Each is a flag (`--time-unit`), a config key (`data.time_unit`) and a manifest column (`time_unit`)."""

    sfreq: float | None = None
    channel: str | None = None
    unit: str | None = None
    time_unit: str | None = None
    start: str | None = None
    labels: str | None = None
    label_time_unit: str | None = None
    label_offset_s: float = 0.0
    amplifier: str | None = None
    events: str | None = None
    doses: str | None = None
    channels: tuple[str, ...] | None = None
    shared: tuple[str, ...] = ()  # the kinds of label file that serve other recordings too; set by a cohort alone
    listed_start: str | None = None  # by a list of patients, for a file that does not say; set by a cohort alone

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.sfreq is None or 0 < self.sfreq < float("inf"), f"sfreq must be above 0, got {self.sfreq}")
        require(abs(self.label_offset_s) < float("inf"), "label_offset_s must be a number")
        for key, units in (
            ("unit", names.MICROVOLTS),
            ("time_unit", names.SECONDS),
            ("label_time_unit", names.SECONDS),
        ):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, names.require_unit(getattr(self, key), units, key))
        if self.amplifier is not None:
            object.__setattr__(self, "amplifier", str(amplifier_of(self.amplifier) or UNKNOWN))
        if self.channels is not None:
            object.__setattr__(self, "channels", channel_list(self.channels))
            require(self.channel is None, "channel and channels are both given: keep one of them")

    @property
    def wanted(self) -> str | tuple[str, ...] | None:
        """The channel or the channels, as `choose_channels` takes them."""
        return self.channels or self.channel

    def updated(self, settings: Mapping[str, Any]) -> "ReadOptions":
        """A copy with those of `settings` that are options and are not None."""
        changes: dict[str, Any] = {}
        for key in OPTION_NAMES:
            if (value := settings.get(key)) is not None:
                try:
                    is_number = key in ("sfreq", "label_offset_s")
                    changes[key] = (
                        float(value)
                        if is_number
                        else value
                        if key in ("amplifier", "channels", "ignore_columns")
                        else str(value)
                    )
                except (TypeError, ValueError) as error:
                    raise UserError(f"{key} must be a number, got {value!r}") from error
        return replace(self, **changes)


OPTION_NAMES = tuple(field.name for field in fields(ReadOptions) if field.name not in ("shared", "listed_start"))
