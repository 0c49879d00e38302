"""The whole pipeline as a pure function of one block of EEG and one vector of state."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from doa_dl import __version__
from doa_dl.errors import require
from doa_dl.features.smoothing import TrailingSmoother
from doa_dl.inference.block_filters import BlockFilter, BlockResampler, PieceFilter
from doa_dl.inference.engine import FORMAT, FORMAT_VERSION, Card
from doa_dl.labels.base import LabelDescription
from doa_dl.models.contract import check_streams
from doa_dl.models.span import sliding_span
from doa_dl.models.trained import TrainedModel
from doa_dl.pkpd.covariates import input_range
from doa_dl.plain import to_plain
from doa_dl.preprocess.conversion import Conversion
from doa_dl.preprocess.mismatch import Mismatch
from doa_dl.preprocess.outputs import own_outputs
from doa_dl.preprocess.quality import (
    FAULTS,
    STATUSES,
    UNCERTAIN,
    UNFAMILIAR,
    WARM_UP,
    fault_shares,
    judge_windows,
    of_all_channels,
    shown_if_uncertain,
    with_declined,
)
from doa_dl.preprocess.resample import fill_gaps
from doa_dl.recordings.amplifier import Amplifier


class Step(nn.Module):
    """`(eeg_uv, state)` to the network's outputs, quality, status and the next state. A stream starts from zeros.

    A model of several channels takes a row of EEG for each, and one with covariates takes them as a third input.

    The state's first values are an inlet. A caller who resamples has seen the raw samples, in which alone
    clipping shows: they set the first to 1, and the next to each channel's and second's fault shares. A second inlet
    follows, for a caller who knows the device's amplifier or rate: a 1, and then the numbers of a `Mismatch`.

    Args:
        model: The checkpoint.
        sfreq: The rate of the blocks. By default, the filters' working rate.
        amplifier: The one that is assumed while the second inlet is 0. By default it is unknown.
    """

    min_quality: Tensor
    mismatch: Tensor
    shown_if_uncertain: Tensor
    covariate_ranges: Tensor

    def __init__(self, model: TrainedModel, sfreq: int | None = None, amplifier: Amplifier | None = None) -> None:
        super().__init__()
        self.pipeline, self.network, self.limits = model.pipeline, model.network, model.label.limits
        pipeline, filters = self.pipeline, model.pipeline.preprocessing
        smoother = pipeline.smoother
        require(
            pipeline.causal,
            f"its smoothing ({smoother and smoother.name}) sees the future, so it cannot run on a stream",
        )
        require(pipeline.window_s % pipeline.step_s == 0, "a stream needs features.window_s to be a multiple of step_s")
        self.span = sliding_span(self.network)
        if self.network.plugin_code and self.span is None:
            check_streams(self.network)
        self.sfreq = sfreq or filters.working_sfreq
        pipeline.check_rate(self.sfreq)
        self.resampler = (
            BlockResampler(self.sfreq, filters.working_sfreq) if self.sfreq != filters.working_sfreq else None
        )
        self.filter = BlockFilter(filters)
        self.amplifier, expected = amplifier, filters.amplifier
        make_filter = partial(PieceFilter, sfreq=filters.working_sfreq)
        self.conversion = (
            Conversion(expected, filters.working_sfreq, pipeline.amplifier_guess(torch), make_filter, torch)
            if expected
            else None
        )
        mismatch = pipeline.mismatch(amplifier, self.sfreq)
        self.register_buffer("mismatch", torch.tensor(mismatch, dtype=torch.float64))
        self.register_buffer("min_quality", torch.tensor(pipeline.min_quality, dtype=torch.float64))
        self.register_buffer("shown_if_uncertain", torch.from_numpy(shown_if_uncertain(self.network.reported)))
        self.channels, covariates = pipeline.columns.channel_count, pipeline.columns.covariates
        ranges = torch.tensor([input_range(name) for name in covariates], dtype=torch.float64)
        self.register_buffer("covariate_ranges", ranges)
        self.channel_shapes: dict[str, tuple[int, ...]] = {
            **(self.conversion.memory_shapes if self.conversion else {}),
            "gaps": (3,),
            "resampler": (self.resampler.history if self.resampler else 1,),
            "iir": (self.filter.iir_size,),
            "fir": (self.filter.fir_size,),
            "window": (pipeline.window_s * filters.sfreq,),
            "shares": (pipeline.window_s, len(FAULTS)),
        }
        history = smoother.rows if isinstance(smoother, TrailingSmoother) else 1
        self.network_shapes = [part.shape for part in (self.span or self.network).first_state(1)]
        self.shapes: dict[str, tuple[int, ...]] = {
            "inlet": (1 + self.channels * pipeline.step_s * len(FAULTS),),
            "amplifier": (1 + len(Mismatch._fields),),
            **{
                f"{name}{place}": shape for place in range(self.channels) for name, shape in self.channel_shapes.items()
            },
            "counts": (3,),  # seconds received, usable rows in this stretch, seconds since the last of them
            "rows": (self.channels, len(pipeline.unsmoothed_columns), history),
            **({"network": (sum(shape.numel() for shape in self.network_shapes),)} if self.network_shapes else {}),
        }
        self.input_shapes = {
            "eeg_uv": (*[self.channels] * (self.channels > 1), self.sfreq * pipeline.step_s),
            "state": (sum(math.prod(shape) for shape in self.shapes.values()),),
            **({"covariates": (len(covariates),)} if covariates else {}),
        }
        self.card = _card(model, self, resamples=self.resampler is not None)
        self.eval()

    def forward(self, eeg_uv: Tensor, state: Tensor, covariates: Tensor | None = None) -> tuple[Tensor, ...]:
        memory = dict(zip(self.shapes, unflattened(state, [*map(torch.Size, self.shapes.values())]), strict=True))
        features, quality, status, doubt = self._features(eeg_uv, memory)
        status = torch.where(memory["counts"][0] + self.pipeline.step_s < self.pipeline.window_s, WARM_UP, status)
        if covariates is not None:  # one that no patient has, or NaN, must not become an index
            lowest, highest = self.covariate_ranges.unbind(1)
            status = torch.where(((covariates >= lowest) & (covariates <= highest)).all(), status, UNFAMILIAR)
        outputs, warming_up = self._advance(features, covariates, doubt, status == 0, memory)
        status = torch.where((status == 0) & warming_up, WARM_UP, status)
        outputs, declined = self.network.report(outputs)
        status = status if declined is None else with_declined(status, declined, torch)
        shown = (status == 0) | ((status == UNCERTAIN) & self.shown_if_uncertain)
        limited, is_own = outputs.clamp(*self.limits), own_outputs(self.network.reported)
        if any(is_own):
            limited = torch.where(torch.tensor(is_own), outputs, limited)
        outputs = torch.where(shown, limited, torch.nan)
        next_state = torch.cat([piece.double().flatten() for piece in memory.values()])
        return *outputs.split(1), quality.float()[None], status.int()[None], next_state

    def _features(self, eeg_uv: Tensor, memory: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`(channels, features)` of the newest window, and its quality, status and `AMPLIFIER_DOUBT`."""
        inlet, memory["inlet"] = memory["inlet"], torch.zeros_like(memory["inlet"])
        mismatch = torch.where(memory["amplifier"][0] > 0, memory["amplifier"][1:], self.mismatch)
        flat_uv = self.pipeline.preprocessing.flat_uv
        told, rows, verdicts = inlet[1:].reshape(self.channels, self.pipeline.step_s, -1), [], []
        for place, block in enumerate(eeg_uv.unbind() if self.channels > 1 else [eeg_uv]):
            own = {name: memory[f"{name}{place}"] for name in self.channel_shapes}
            seconds = block.reshape(self.pipeline.step_s, -1)
            measured = fault_shares(seconds, block.new_full((len(seconds),), self.sfreq), flat_uv, torch)
            own["shares"] = torch.cat([own["shares"], torch.where(inlet[0] > 0, told[place], measured)])[len(seconds) :]
            doubt, narrow = self._take_in(block, mismatch, own)
            memory |= {f"{name}{place}": value for name, value in own.items()}
            rows.append(self.pipeline(own["window"].float()[None]))
            quality, status = judge_windows(own["shares"].T, self.min_quality, torch)
            status = torch.where((status == 0) & narrow, UNFAMILIAR, status)
            status = torch.where((status == 0) & ~rows[-1].isfinite().all(), STATUSES.index("clipped"), status)
            verdicts.append((quality, status, doubt))
        return torch.cat(rows), *of_all_channels(verdicts, torch)

    def _take_in(self, eeg_uv: Tensor, mismatch: Tensor, memory: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Filter a channel's block into its window. Return its doubt, and whether it was cut off too low."""
        filled, memory["gaps"] = fill_gaps(eeg_uv, memory["gaps"], torch)
        window, doubt = [memory["window"]], mismatch.new_full((), self.pipeline.doubt_without_amplifier)
        narrow = mismatch.new_zeros((), dtype=torch.bool)
        for second in filled.split(self.sfreq):
            if self.resampler is not None:
                second, memory["resampler"] = self.resampler(second, memory["resampler"])
            if self.conversion is not None:
                second, doubts, narrows = self.conversion(second, Mismatch._make(mismatch.unbind()), memory)
                doubt, narrow = doubts[0], narrows[0]
            filtered, memory["iir"], memory["fir"] = self.filter(second, memory["iir"], memory["fir"])
            window.append(filtered)
        memory["window"] = torch.cat(window)[-len(memory["window"]) :]
        return doubt, narrow

    def _advance(
        self, features: Tensor, covariates: Tensor | None, doubt: Tensor, usable: Tensor, memory: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Smooth and run the network. An unusable window leaves both as they were."""
        pipeline = self.pipeline
        received_s, rows, waited_s = memory["counts"].unbind()
        afresh = (rows == 0) | (waited_s >= pipeline.reset_after_s)
        newest = features.double()[..., None]
        history = torch.where(afresh, newest, torch.cat([memory["rows"], newest], dim=-1)[..., 1:])
        smoothed = (
            pipeline.smoother.newest(history.float()) if isinstance(pipeline.smoother, TrailingSmoother) else features
        ).flatten()
        smoothed = smoothed if covariates is None else torch.cat([covariates.float(), smoothed])
        smoothed = torch.cat([smoothed, doubt.float()[None]]) if pipeline.amplifier_doubt else smoothed
        memory["rows"] = torch.where(usable, history, memory["rows"])
        if self.network_shapes:
            read, kept = self.span or self.network, memory["network"].float()
            before = _either(afresh, flattened(read.first_state(1)).float(), kept)
            outputs, after = read(smoothed[None, None], unflattened(before, self.network_shapes))
            memory["network"] = _either(usable, flattened(after).float(), kept)
        else:
            outputs, _ = self.network(smoothed[None, None], ())
        rows = torch.where(usable, torch.where(afresh, 1.0, rows + 1), rows)
        memory["counts"] = torch.stack(
            [received_s + pipeline.step_s, rows, torch.where(usable, 0.0, waited_s + pipeline.step_s)]
        )
        return outputs[0, 0], rows <= pipeline.warm_up_rows


def flattened(state: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in state])


def unflattened(vector: Tensor, shapes: Sequence[torch.Size]) -> tuple[Tensor, ...]:
    parts = vector.split([shape.numel() for shape in shapes])
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


def _either(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`where` for one condition. In a graph it copies whole vectors, which is several times as fast."""
    return torch.cat([other, chosen]).reshape(2, -1).index_select(0, condition.long()[None]).flatten()


def _card(model: TrainedModel, step: Step, resamples: bool) -> Card:
    pipeline = model.pipeline
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "intended_use": "Research use only. Not a medical device.",
        "sfreq": step.sfreq,
        "resamples": resamples,
        "amplifier": str(step.amplifier) if step.amplifier else None,
        "lowest_sfreq": pipeline.lowest_sfreq,
        "lowest_accepted_sfreq": pipeline.lowest_accepted_sfreq,
        "block_samples": step.input_shapes["eeg_uv"][-1],
        "state_size": step.input_shapes["state"][0],
        "step_s": pipeline.step_s,
        "window_s": pipeline.window_s,
        "channels": list(model.method.channels),
        "covariates": list(model.method.covariates),
        "outputs": list(model.network.reported),
        "statuses": list(STATUSES),
        "label": to_plain(LabelDescription.of(model.label)),
        "settings": model.settings,
        "training": model.card,
    }


class TorchEngine:
    """Runs the step eagerly, so that a checkpoint can be monitored without being exported."""

    def __init__(self, model: TrainedModel) -> None:
        self._step = Step(model)
        self.card = self._step.card

    @torch.no_grad()
    def run(self, eeg_uv: np.ndarray, state: np.ndarray, covariates: np.ndarray | None = None) -> list[np.ndarray]:
        inputs = [torch.from_numpy(values) for values in (eeg_uv, state, covariates) if values is not None]
        return [output.numpy() for output in self._step(*inputs)]
