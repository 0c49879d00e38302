"""A step on the channels of a device, as they arrive or as a whole recording."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.inference.engine import Engine
from doa_dl.inference.stream import Reading, Stream
from doa_dl.plain import from_plain
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.channel_names import channel_list
from doa_dl.recordings.montage import as_array, derivation, derived, preferring, samples_of
from doa_dl.recordings.recording import Recording
from doa_dl.settings.method import Method

if TYPE_CHECKING:
    import pandas as pd

    from doa_dl.labels.base import LabelDescription


class ChannelStreams:
    """Derives the channels that an engine reads from those of a device. `monitor.Monitor` describes its arguments."""

    def __init__(
        self,
        engine: Engine,
        sfreq: float,
        amplifier: str | Amplifier | None,
        covariates: Mapping[str, Any] | None,
        channels: Sequence[str] | None,
    ) -> None:
        self.card, self.sfreq, wanted = engine.card, sfreq, engine.card.get("channels", [])
        self._rows = channel_list((wanted or ["EEG"]) if channels is None else channels)
        # One stream for a model of several channels, and else one for each.
        each = [wanted] if len(wanted) > 1 else [[name] for name in preferring(self._rows, wanted)]
        self._streams = [(Stream(engine, sfreq, amplifier, covariates), derivation(self._rows, own)) for own in each]
        self._spares = [own[0] for own in each] if len(each) > 1 else []
        self._newest: dict[str, Reading] = {}  # of each spare channel, for the live page
        self.amplifier = self._streams[0][0].amplifier

    @property
    def columns(self) -> list[str]:
        """The fields of a `Reading` that this monitor fills, as `predict` orders them."""
        return ["time_s", "index", "quality", *self.card["outputs"][1:], *["channel"] * bool(self._spares), "status"]

    def push(self, eeg_uv: ArrayLike) -> list[Reading]:
        """Take the next samples.

        Args:
            eeg_uv: `(samples,)` or `(channels, samples)` in µV, of any length, with NaN for any that were lost.

        Returns:
            The readings that are now due, oldest first. Often there is none.
        """
        chunk = np.asarray(eeg_uv, dtype=np.float64)
        rows = np.atleast_2d(chunk)
        if not chunk.size:
            return []
        if rows.shape[:-1] != (len(self._rows),) or not chunk.ndim:
            expected = "one channel" if len(self._rows) == 1 else f"(channels, samples) for {', '.join(self._rows)}"
            raise UserError(f"eeg_uv must be {expected}, got shape {chunk.shape}")
        readings = [stream.push(np.array([derived(rows, terms) for terms in own])) for stream, own in self._streams]
        return list(map(self._first_usable, *readings)) if self._spares else readings[0]

    def _first_usable(self, *readings: Reading) -> Reading:
        self._newest = dict(zip(self._spares, readings, strict=True))
        usable = (
            replace(one, channel=name) for name, one in zip(self._spares, readings, strict=True) if one.status == "ok"
        )
        return next(usable, readings[0])


class ExportedModel:
    """A step, which is usually an `.onnx` file, with the `predict` of a checkpoint."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.card, self.method = self.engine.card["training"], Method.of(self.engine.card["settings"])
        self.outputs = tuple(self.engine.card["outputs"])

    @property
    def label_description(self) -> "LabelDescription":
        from doa_dl.labels.base import LabelDescription

        return from_plain(LabelDescription, self.engine.card["label"])

    def predict(self, recording: Recording, amplifier: str | None = None) -> "pd.DataFrame":
        """`amplifier="unknown"` overrules the one that the file was exported for."""
        import pandas as pd

        with prefix_errors(recording.source):
            names = list(samples_of(recording)) if recording.further_eeg_uv or len(self.method.channels) > 1 else None
            streams = ChannelStreams(
                self.engine, recording.sfreq, amplifier or recording.amplifier, recording.covariates, names
            )
            readings = streams.push(as_array(recording))
            require(
                readings,
                f"lasts {recording.duration_s:.4g} s, which is shorter than one window of {streams.card['window_s']} s",
            )
        return pd.DataFrame([reading.outputs(streams.columns) for reading in readings], columns=streams.columns)
