"""A stream of Lab Streaming Layer. Another stream may be another patient, so none is ever taken on a guess."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from doa_dl.errors import UserError, import_extra, require, warn
from doa_dl.monitor.placing import Placer, Rows
from doa_dl.monitor.source import POLL_S, Notes, Source
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.montage import derived
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names

_FIND_S = 10
_ALL_ANSWER_S = 2  # after the first stream has


def _fits(info: Any, wanted: str) -> bool:
    return wanted in (info.name(), info.source_id(), info.uid()) if wanted else info.type().casefold() == "eeg"


def _only_stream(resolver: Any, wanted: str) -> Any:
    deadline = time.monotonic() + _FIND_S
    while not any(_fits(info, wanted) for info in resolver.results()):
        others = ", ".join(sorted(info.name() for info in resolver.results()))
        require(
            time.monotonic() < deadline,
            f"no such stream was found in {_FIND_S} s" + f"; there is {others}" * bool(others),
        )
        time.sleep(POLL_S)
    time.sleep(_ALL_ANSWER_S)
    streams = resolver.results()
    found, lines = [info for info in streams if _fits(info, wanted)], []
    for info in found:
        handles = (handle for handle in (info.name(), info.source_id(), info.uid()) if handle)
        handle = next(handle for handle in handles if sum(_fits(other, handle) for other in streams) == 1)
        lines.append(
            f"\n  lsl:{handle}  ({info.name()} on {info.hostname()}, source {info.source_id() or 'not stated'})"
        )
    require(found, "the stream was found, and has gone again")
    require(
        len(found) == 1, f"{len(found)} streams fit, and may be different patients. Choose one:{''.join(sorted(lines))}"
    )
    return found[0]


def _device(info: Any) -> tuple[Any, ...]:
    return info.source_id(), info.hostname(), info.name(), info.type(), info.channel_count(), info.nominal_srate()


class _Connection:
    """Reconnects to the same stream or, once that has ended, to the one that its device has started since."""

    def __init__(self, pylsl: Any, resolver: Any, info: Any) -> None:
        self._pylsl, self._resolver, self._info = pylsl, resolver, info
        # liblsl's own recovery would accept any stream with that source id, from any computer.
        self.inlet: Any = pylsl.StreamInlet(info, recover=False)
        self._strangers: set[str] = set()  # seen while ours was sending, so they are not ours under a new id
        self._note_strangers()

    def _note_strangers(self) -> None:
        self._strangers |= {info.uid() for info in self._resolver.results()} - {self._info.uid()}

    def pull(self) -> tuple[list[list[float]], list[float]]:
        """The next samples and their stamps, or none after `POLL_S`."""
        if self.inlet is None:
            self._reconnect()
            return [], []
        try:
            samples, stamps = self.inlet.pull_chunk(timeout=POLL_S, max_samples=4096)
        except RuntimeError:  # lost
            self.inlet = None
            if not self._info.source_id():
                warn("the stream was lost. It has no source id, so a new one of its name is not taken for the same")
            return [], []
        if stamps:
            self._note_strangers()
        return samples, stamps

    def _reconnect(self) -> None:
        time.sleep(5 * POLL_S)
        known, streams = self._info, self._resolver.results()
        new = [info for info in streams if info.uid() not in (*self._strangers, known.uid())]
        restarted = [info for info in new if known.source_id() and _device(info) == _device(known)]
        same = restarted if len(restarted) == 1 else [info for info in streams if info.uid() == known.uid()]
        if same:
            self._info, self.inlet = same[0], self._pylsl.StreamInlet(same[0], recover=False)


def open_stream(wanted: str, options: ReadOptions) -> Source:
    """`wanted` is a stream's name, source id or unique id. If it is empty, the only EEG stream is taken."""
    pylsl = import_extra("pylsl", "lsl")
    resolver = pylsl.ContinuousResolver()
    connection = _Connection(pylsl, resolver, _only_stream(resolver, wanted))
    try:
        info = connection.inlet.info(timeout=_FIND_S)
    except RuntimeError as error:
        raise UserError("the stream was found, but does not answer") from error
    require(info.channel_format() != pylsl.cf_string, "carries text, not samples")
    sfreq = float(info.nominal_srate() or options.sfreq or 0)
    require(sfreq, "does not say its sampling rate: give it with --sfreq")
    require(
        abs((options.sfreq or sfreq) / sfreq - 1) < 0.01,
        f"says that it is sampled at {sfreq:g} Hz, which --sfreq contradicts",
    )
    labels, units, entry = [], [], info.desc().child("channels").child("channel")
    for number in range(info.channel_count()):
        labels.append(entry.child_value("label") or f"Ch{number + 1}")
        units.append(options.unit or names.known_unit(entry.child_value("unit")))
        entry = entry.next_sibling()
    each = [
        [(sign, labels.index(label)) for sign, label in choose_channels(labels, name)]
        for name in options.channels or [options.channel]
    ]
    used = {place for terms in each for _, place in terms}
    require(all(units[place] in names.MICROVOLTS for place in used), "does not say its unit: give it with --unit")
    gains_uv = np.array([[names.MICROVOLTS.get(str(unit), math.nan)] for unit in units])

    notes = Notes(f"lsl:{info.name()}")

    def rows_of(samples: list[list[float]], stamps_s: list[float]) -> Rows:
        rows_uv = gains_uv * np.reshape(samples, (len(stamps_s), len(labels))).T
        eeg_uv = np.array([derived(rows_uv, terms) for terms in each])
        return Rows(eeg_uv.T[..., None], {"time": np.array(stamps_s)}, np.zeros(len(stamps_s), dtype=int))

    def chunks() -> Iterator[np.ndarray]:
        placer = Placer(rows_of([], []), {"time": "s"}, ReadOptions(sfreq=sfreq), notes, trusts_rate=True)
        while True:
            yield from placer.push(rows_of(*connection.pull()))

    return Source(f"lsl:{info.name()}", sfreq, chunks(), channels=options.channels, notes=notes)
