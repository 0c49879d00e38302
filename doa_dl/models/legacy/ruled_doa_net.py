"""The earlier doa_net: encode each second, average the trustworthy ones at several lags, and read the index off those.

`guards` holds the rules around it.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.data.batches import Batch
from doa_dl.data.datamodule import EegDataModule, data_of
from doa_dl.errors import require
from doa_dl.features.broadband import LEVEL
from doa_dl.features.columns import AMPLIFIER_DOUBT
from doa_dl.models.gradient import GradientModel
from doa_dl.models.inference import State
from doa_dl.models.legacy.guards import PeakGuard, SpectralGuard, Verdict, follow_suppression
from doa_dl.models.legacy.intervals import ConformalWidth, doubt
from doa_dl.models.members import MemberLinear
from doa_dl.models.trends import LEAST_WEIGHT, cold_start_weights, lag_weights, trend_loss

_ROWS_AT_ONCE = 128
_SCORED_ROWS_A_CROP = 32
_CALIBRATION_ROWS = 200_000
_RECENT_ROWS = 30
_LEAST_VARIANCE = 0.01
_USUAL_CHANGE_DB = 3.0
_WIDE_BANDS = ("power_0.5_4", "power_4_8", "power_8_13", "power_11_20", "power_20_30", "power_30_4")


class RuledDoaNet(GradientModel):
    """The earlier design. `class_for` puts it in front of `DoaNet`, with which it shares only its arguments' names.

    The index is the mean of the `members`. The `calibration_members` take no part in it.
    """

    outputs = ("index", "lower", "upper")
    learns_faults, default_optimizer = False, torch.optim.AdamW
    scale = GradientModel.scale
    lag_weights: Tensor
    held_out_by: Tensor

    def __init__(
        self,
        members: int = 3,
        calibration_members: int = 3,
        hidden_size: int = 48,
        code_size: int = 16,
        lags_s: Sequence[float] = (3, 12, 22, 32, 45, 65, 95),
        memory_s: int = 120,
        gated: bool = True,
        dropout: float = 0.0,
        input_noise_sd: float = 0.2,
        gain_db: float = 4.0,
        trend_weight: float = 2.0,
        context_s: int = 0,
        spreads: int = 0,
        amplifier_doubt_sd: float = 0.4,
        **shared: Any,
    ) -> None:
        GradientModel.__init__(self, **shared)
        self.can_decline = SpectralGuard.columns[0] in self.columns
        self.guard = SpectralGuard() if self.can_decline else PeakGuard()
        # The network reads all columns but the guard's and the doubt. Features that a user adds follow the guard's.
        start = self.columns.index(self.guard.columns[0]) if self.guard.columns[0] in self.columns else 0
        self.signs = slice(start, start + len(self.guard.columns))
        self.added = slice(self.signs.stop, len(self.columns) - (AMPLIFIER_DOUBT in self.columns))
        require(
            self.select_best is None
            and self.candidates == list(range(len(self.columns)))
            and tuple(self.columns[self.signs]) == self.guard.columns
            and LEVEL in self.columns[:start],
            "model=doa_net reads every column of features=portable or features=broadband",
        )
        require(isinstance(context_s, int) and 0 <= context_s <= 60, "model.context_s must be a whole number up to 60")
        require(amplifier_doubt_sd >= 0, "model.amplifier_doubt_sd must be at least 0")
        require(isinstance(spreads, int) and 0 <= spreads <= code_size, "model.spreads must be from 0 to code_size")
        self.context, self.spreads, self.amplifier_doubt_sd = context_s, spreads, amplifier_doubt_sd
        wide = [place for place, column in enumerate(self.columns[:start]) if column.startswith(_WIDE_BANDS)]
        self.context_places = [self.columns.index(LEVEL), *wide] if context_s else []
        require(
            members >= 1 and lags_s and 0 <= min(lags_s) <= max(lags_s) < memory_s,
            "model.lags_s must lie within memory_s",
        )
        require(
            calibration_members == 0 or calibration_members >= 2, "model.calibration_members must be 0, or at least 2"
        )
        self.voters, members = members, members + calibration_members
        self.members, self.memory, self.code_size, self.gated = members, memory_s, code_size + spreads, gated
        self.input_noise_sd, self.gain_db, self.trend_weight = input_noise_sd, gain_db, trend_weight
        self.encoder = nn.Sequential(
            MemberLinear(members, start + len(self.columns[self.added]) + len(self.context_places), hidden_size),
            nn.ReLU(inplace=True),
            MemberLinear(members, hidden_size, 1 + code_size),
        )
        self.head = nn.Sequential(
            MemberLinear(members, len(lags_s) * (1 + self.code_size), hidden_size),
            nn.SiLU(),
            nn.Dropout(dropout),
            MemberLinear(members, hidden_size, 1),
        )
        self.width = ConformalWidth()
        # The last row is for all that is out of reach.
        self.register_buffer("lag_weights", functional.pad(lag_weights(lags_s, memory_s, 2.5), (0, 0, 0, 1)))
        self.register_buffer("held_out_by", torch.zeros(0, dtype=torch.int64), persistent=False)

    def initial_state(self, batch_size: int) -> State:
        """Of the last seconds: their weighted codes, their band levels, the members' indices; then the guard's own."""
        zeros = self.label_mean.new_zeros
        return (
            zeros(batch_size, self.memory - 1, self.members * (1 + self.code_size)),
            zeros(batch_size, max(1, self.context), 1 + len(self.context_places)),
            zeros(batch_size, _RECENT_ROWS - 1, 1 + self.members),
            *self.guard.initial_state(self.label_mean, batch_size),
        )

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """As for any model. The guard reads the features in their own units, so this takes the place of `estimate`."""
        state = self.initial_state(len(features)) if state is None else state
        indices, movement, verdict, state = self._members(features, state)
        index = indices[..., : self.voters].mean(-1) * self.label_sd + self.label_mean
        half_width = self.width(doubt(indices, movement))
        if AMPLIFIER_DOUBT in self.columns:
            unknown = self.amplifier_doubt_sd * features[..., self.columns.index(AMPLIFIER_DOUBT)]
            half_width = (half_width.square() + unknown.square()).sqrt()
        declined = verdict.declines(index) if self.is_bis else verdict.unfamiliar
        if self.is_bis:
            index = follow_suppression(self.guard.bounded(index, verdict), verdict.suppressed_percent)
        outputs = [index, index - half_width * self.label_sd, index + half_width * self.label_sd]
        return torch.stack([*outputs, declined.to(index.dtype)] if self.can_decline else outputs, dim=-1), state

    def _inputs(self, features: Tensor) -> Tensor:
        scaled = self.scale(features)
        return torch.cat([scaled[..., : self.signs.start], scaled[..., self.added]], dim=-1)

    def _with_changes(self, inputs: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
        """Add how far each wide band lies from its mean over the seconds just before; and return the next `before`."""
        if not self.context:
            return inputs, before
        relative_db = torch.stack([inputs[..., place] * self.feature_sd[place] for place in self.context_places], -1)
        levels_db = torch.cat([relative_db[..., :1], relative_db[..., 1:] + relative_db[..., :1]], dim=-1)
        extended = torch.cat([before, functional.pad(levels_db, (1, 0), value=1.0)], dim=1)
        sums = extended[:, :-1].unfold(1, self.context, 1).sum(-1)
        changes_db = (levels_db * sums[..., :1] - sums[..., 1:]) / sums[..., :1].clamp(min=1)
        return torch.cat([inputs, (changes_db / _USUAL_CHANGE_DB).clamp(-6, 6)], dim=-1), extended[:, -self.context :]

    def _encode(self, inputs: Tensor, quiet: Tensor, odd: Tensor) -> Tensor:
        """Each second's weight and weighted code, for all members side by side."""
        encoded = self.encoder(inputs.expand(self.members, *inputs.shape))
        weight = (2 * encoded[..., :1] + 1).sigmoid() if self.gated else torch.ones_like(encoded[..., :1])
        # Amplifier noise and a burst's edge have the spectrum of waking: leave them to the rule, where there is one.
        weight = weight * ~(odd | quiet if self.is_bis else odd)[..., None]
        codes = encoded[..., 1:]
        codes = torch.cat([codes, codes[..., : self.spreads].square()], dim=-1) if self.spreads else codes
        return torch.cat([weight, weight * codes], dim=-1).permute(1, 2, 0, 3).flatten(2)

    def _read(self, codes: Tensor, rows: Tensor) -> Tensor:
        """The indices `(batch, rows, members)` at these `rows` of `codes`."""
        age = rows[..., None] - torch.arange(codes.shape[1], device=codes.device)
        age = torch.where((age >= 0) & (age < self.memory), age, self.memory)
        pooled = functional.embedding(age, self.lag_weights).transpose(-1, -2).flatten(1, 2) @ codes
        pooled = pooled.reshape(len(codes), rows.shape[1], -1, self.members, 1 + self.code_size).permute(3, 0, 1, 2, 4)
        weight = pooled[..., :1]
        means = pooled[..., 1:] / (weight + LEAST_WEIGHT)
        if self.spreads:
            variances = means[..., -self.spreads :] - means[..., : self.spreads].square()
            means = torch.cat([means[..., : -self.spreads], variances.clamp(min=_LEAST_VARIANCE).sqrt()], dim=-1)
        indices = self.head(torch.cat([weight, means], dim=-1).flatten(-2))
        return indices[..., 0].permute(1, 2, 0)

    def _members(self, features: Tensor, state: State) -> tuple[Tensor, Tensor, Verdict, State]:
        """Each member's index, how much they have lately moved, the guard's verdict, and the next state."""
        (codes, before, trail), guarded = state[:3], state[3:]
        parts = []
        for chunk in features.split(_ROWS_AT_ONCE, dim=1):
            count = chunk.shape[1]
            verdict, guarded = self.guard(chunk[..., self.signs], guarded)
            inputs, before = self._with_changes(self._inputs(chunk), before)
            codes = torch.cat([codes, self._encode(inputs, verdict.quiet, verdict.odd)], dim=1)
            indices = self._read(codes, self.memory - 1 + torch.arange(count, device=codes.device)[None])
            trail = torch.cat([trail, functional.pad(indices, (1, 0), value=1.0)], dim=1)
            there, earlier = trail.unfold(1, _RECENT_ROWS, 1).split([1, self.members], dim=2)
            movement = ((earlier - indices[..., None]).abs() * there).sum(-1) / there.sum(-1)
            parts.append((indices, movement.mean(-1), *verdict))
            codes, trail = codes[:, count:], trail[:, count:]
        indices, movement, *verdicts = (torch.cat(column, dim=1) for column in zip(*parts, strict=True))
        return indices, movement, Verdict(*verdicts), (codes, before, trail, *guarded)

    def prepare(self, data: EegDataModule) -> None:
        GradientModel.prepare(self, data)
        self.guard.adapt(data.training_rows(_CALIBRATION_ROWS)[0][:, self.signs])
        require(data.step_s == 1, "model=doa_net counts its lags in rows, so it needs features.step_s=1")
        places = torch.from_numpy(np.random.default_rng(data.fold.seed).permutation(len(data.fold.train)))
        calibrators = self.members - self.voters
        can_calibrate = calibrators and len(places) > 1
        self.held_out_by = self.voters + places % calibrators if can_calibrate else torch.full_like(places, -1)

    def mix_with(self, earlier: Mapping[str, Tensor], share: float) -> None:
        """The width of its interval stays as the new patients have set it."""
        GradientModel.mix_with(self, {name: earlier[name] for name in earlier if not name.startswith("width.")}, share)

    def stage_loss(self, batch: Batch) -> Tensor:
        crops, length, _ = batch.features.shape
        gain_db = self.gain_db * (2 * torch.rand(crops, 1, 1, device=self.device) - 1)
        is_level = torch.arange(self.input_size, device=self.device) == self.columns.index(LEVEL)
        scaled = self._inputs(batch.features + gain_db * is_level)
        before = scaled.new_zeros(crops, self.context, 1 + len(self.context_places))
        inputs, _ = self._with_changes(scaled + self.input_noise_sd * torch.randn_like(scaled), before)
        codes = self._encode(inputs, *self.guard.screen(batch.features[..., self.signs]))

        rows = (batch.labelled + torch.rand_like(batch.target)).topk(min(_SCORED_ROWS_A_CROP, length)).indices
        target = (batch.target.gather(1, rows) - self.label_mean) / self.label_sd
        errors = self._read(codes, rows) - target[..., None]
        allowed = self.held_out_by[batch.patient, None, None] != torch.arange(self.members, device=self.device)
        weights = (self.weigh_states(batch.labelled, batch.target).gather(1, rows) * cold_start_weights(rows, 60))[
            ..., None
        ] * allowed
        return trend_loss(errors, weights, self.penalty, self.trend_weight)

    @torch.no_grad()
    def on_fit_end(self) -> None:
        self.eval()
        data = data_of(self.trainer)
        ratios, patients, rows = [np.empty(0)], [np.empty(0, dtype=int)], 0
        sequences = data.training
        for place in np.random.default_rng(data.fold.seed).permutation(len(sequences)):
            sequence = sequences[place]
            member = int(self.held_out_by[sequence.patient])
            if member < 0 or sequence.augmented or rows > _CALIBRATION_ROWS:
                continue
            rows += len(sequence.rows)
            features = torch.from_numpy(sequence.features()).to(self.device)
            indices, movement, _, _ = self._members(features[None], self.initial_state(1))
            target = (sequence.target - float(self.label_mean)) / float(self.label_sd)
            errors = np.abs(indices[0, :, member].cpu().numpy() - target)
            # The judged member counts in the doubt. The others know this patient, and alone would agree too well.
            ratios.append((errors / doubt(indices[0], movement[0]).cpu().numpy())[sequence.labelled])
            patients.append(np.full(len(sequence.labelled), sequence.patient))
        self.width.calibrate(np.concatenate(ratios), np.concatenate(patients))


def class_for(doa_net: Any, kind: Any, columns: Sequence[str]) -> Any:
    """Find the class that `kind`, which is `doa_net` or a user's subclass of it, stands for on these features."""
    has_guard = {SpectralGuard.columns[0], PeakGuard.columns[0]} & set(columns)
    if issubclass(kind, RuledDoaNet) or not has_guard:
        return kind
    ruled = _joined(RuledDoaNet, doa_net)
    return ruled if kind is doa_net else _joined(kind, ruled)


@cache
def _joined(first: type, second: type) -> type:
    return type(first.__name__, (first, second), {"__module__": __name__})
