"""doa_net: one network for clean EEG, one that has learnt to read through faults, and the second's say between them.

It has no rule for any fault. What is suppressed, what is no EEG and how wrong the index may be are all learnt from the
faults of training. Its memory is finite, and no recurrent state: two minutes of detail, and half an hour of baseline.
So it cannot learn the clock, and every fault passes out of it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from doa_dl.data.batches import Batch, MarkedBatch
from doa_dl.data.datamodule import EegDataModule, data_of
from doa_dl.errors import require
from doa_dl.features.baseline import BaselineColumns
from doa_dl.features.broadband import LEVEL
from doa_dl.features.columns import AMPLIFIER_DOUBT
from doa_dl.features.faults.mixture import ADDED
from doa_dl.features.faults.suppression import RATIO_WINDOW_S
from doa_dl.metrics.states import ANAESTHETISED_UP_TO, AWAKE_ABOVE
from doa_dl.models.doa_net.baseline import Baseline
from doa_dl.models.doa_net.intervals import Calibration
from doa_dl.models.doa_net.lessons import Lesson, clean_loss, fault_loss, lesson_of
from doa_dl.models.doa_net.muon import Muon
from doa_dl.models.doa_net.networks import CleanReader, FaultReader, FaultReading, Shape
from doa_dl.models.doa_net.past import BLOCK_S, Averages, Blocks, EachRow, block_means
from doa_dl.models.gradient import GradientModel
from doa_dl.models.inference import State
from doa_dl.models.legacy.ruled_doa_net import class_for
from doa_dl.settings.sections import FAMILIES
from doa_dl.tensors import forked_generators

NO_EEG_FROM = 0.3  # the chance that the input is no EEG
WIDE, WIDEST = 2.0, 5.0  # intervals, in the model's usual width on clean EEG. Only a wide one is ever declined
WIDEST_BIS = 80.0  # in place of WIDEST, for a model that knows the chance of waking

_ROWS_AT_ONCE = 250
_SQUEEZE_SDS = 10  # features tend to this, and so keep their order however far a fault drives them
_CALIBRATION_STEPS, _SETTLED_BLOCKS = 60, 6
_LEAST_PARTS = 4  # of the patients, one of which each calibration member is kept from
_NORMAL_REACH_SDS = 1.645
_MARK_STEEPNESS = 25


class DoaNet(GradientModel):
    """An ensemble that gives the index with its interval, a forecast of it and, for BIS, the suppression ratio.

    Each of the `calibration_members` is kept from a share of the training patients, and from one family of faults.
    Their errors on those patients calibrate the interval. That happens when a fit ends, so a checkpoint from within a
    fit gives no interval. The ratio is given once the model has been trained with `faults.suppression`.

    A checkpoint of format 1 or 2 holds the earlier design, with rules around one network, and opens as that.

    Args:
        members: Those that learn from every training patient.
        calibration_members: Further ones, which also calibrate the interval. 0 gives none.
        hidden_size: Of the widest layers.
        code_size: Numbers that stand for each stretch of EEG.
        lags_s: How long ago each of the averages of those codes is centred.
        memory_s: Beyond which no code is remembered.
        gated: Whether it learns how far to trust each stretch.
        dropout: In the heads.
        input_noise_sd: Added to the standardised features of the clean reader in training.
        gain_db: Each training crop gets a random gain within ± this.
        trend_weight: Of the clean reader's loss on the error less its mean over the crop. The other's has half.
        context_s: The clean reader also compares each second with the last so many. 0 for none.
        spreads: For so many of its codes, it also reads how much they varied around each lag.
        amplifier_doubt_sd: Training never sees what a conversion gets wrong. For a very different amplifier, half of
            this is added to each side of the interval, in quadrature and in SDs of the label.
        early_s: How far ahead `early_index` looks, as a multiple of 5 s.
        baseline: Whether it compares the EEG with its last half hour, which tells muscle from a noise floor.
        marks_suppression: Whether it gives `suppressed` for each second, and the ratio as the mean of those marks.
        waking_chance: It learns how likely BIS is to be 70 or more. An index of 60 or under with a wide interval is
            declined where that is likelier than this. With None, it is declined where the interval reaches 80.
        **shared: The arguments of `GradientModel`.

    Example:
        >>> from doa_dl.models import DoaNet
        >>> model = DoaNet.load_from_checkpoint("pretrained")
        >>> model.outputs
        ('index', 'lower', 'upper', 'early_index', 'suppression_ratio', 'suppressed')
    """

    name = "doa_net"
    outputs: tuple[str, ...] = ("index", "lower", "upper", "early_index")
    can_decline = learns_faults = True
    default_optimizer: type[torch.optim.Optimizer] = Muon
    knows_suppression: Tensor
    knows_amplifiers: Tensor
    is_level: Tensor
    held_out_by: Tensor
    unseen_families: Tensor

    def __new__(cls, *members: Any, **shared: Any) -> Self:
        if "columns" in shared and "early_s" not in shared:  # as in every stored checkpoint of the earlier design
            return super().__new__(class_for(DoaNet, cls, shared["columns"]))
        return super().__new__(cls)

    def __init__(
        self,
        members: int = 1,
        calibration_members: int = 2,
        hidden_size: int = 128,
        code_size: int = 16,
        lags_s: Sequence[float] = (0, 5, 12, 22, 32, 45, 65, 90),
        memory_s: int = 110,
        gated: bool = True,
        dropout: float = 0.0,
        input_noise_sd: float = 0.35,
        gain_db: float = 4.0,
        trend_weight: float = 2.0,
        context_s: int = 4,
        spreads: int = 4,
        amplifier_doubt_sd: float = 0.6,
        early_s: int = 25,
        baseline: bool = False,
        marks_suppression: bool = False,
        waking_chance: float | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        require(
            self.select_best is None
            and self.candidates == list(range(len(self.columns)))
            and LEVEL in self.columns.features,
            "model=doa_net reads every column of its features, which must have broadband_spectrum: use features=sturdy",
        )
        require(
            members >= 1 and lags_s and 0 <= min(lags_s) <= max(lags_s) < memory_s,
            "model.members must be at least 1, and model.lags_s must lie within memory_s",
        )
        require(calibration_members >= 0, "model.calibration_members must be at least 0")
        require(isinstance(context_s, int) and 0 <= context_s <= 60, "model.context_s must be a whole number up to 60")
        require(isinstance(spreads, int) and 0 <= spreads <= code_size, "model.spreads must be from 0 to code_size")
        require(amplifier_doubt_sd >= 0, "model.amplifier_doubt_sd must be at least 0")
        require(
            early_s in range(BLOCK_S, 121, BLOCK_S), f"model.early_s must be a multiple of 5 up to 120, got {early_s}"
        )
        require(waking_chance is None or 0 < waking_chance <= 1, "model.waking_chance must be above 0 and at most 1")
        self.waking_chance = waking_chance
        if self.is_bis:
            self.outputs = (*self.outputs, "suppression_ratio")
        if self.is_bis and marks_suppression:
            self.outputs = (*self.outputs, "suppressed")
        self.baseline = Baseline(BaselineColumns(self.columns)) if baseline else None
        self.ratio = Averages(torch.ones(1, RATIO_WINDOW_S))
        self.calibrators, self.members, self.early_s = calibration_members, members + calibration_members, int(early_s)
        self.input_noise_sd, self.gain_db, self.trend_weight = input_noise_sd, gain_db, trend_weight
        self.amplifier_doubt_sd, self.reads_doubt = amplifier_doubt_sd, self.columns[-1] == AMPLIFIER_DOUBT
        sizes = self.members, self.input_size, hidden_size, code_size
        shape = Shape(
            *sizes,
            lags_s,
            memory_s,
            gated,
            dropout,
            context_s,
            spreads,
            baseline_inputs=Baseline.SIZE if baseline else 0,
            marks_suppression=marks_suppression,
            learns_waking=waking_chance is not None,
        )
        self.clean_reader, self.fault_reader, self.calibration = CleanReader(shape), FaultReader(shape), Calibration()
        self.clean_share = 1.0
        for name in ("knows_suppression", "knows_amplifiers"):  # until faults have taught it
            self.register_buffer(name, torch.tensor(False))
        levels = torch.tensor(self.columns.places(LEVEL))
        self.register_buffer("is_level", torch.isin(torch.arange(self.input_size), levels), persistent=False)
        self.register_buffer("held_out_by", torch.zeros(0, dtype=torch.int64), persistent=False)
        self.register_buffer(
            "unseen_families", torch.zeros(self.members, len(FAMILIES), dtype=torch.bool), persistent=False
        )
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            self._each_row(torch.zeros(1, 1, self.input_size), past := EachRow(None))
        self._state_shapes = [part.shape[1:] for part in past.state]

    def initial_state(self, batch_size: int) -> State:
        """What each of its averages has of the last rows."""
        return tuple(self.label_mean.new_zeros(batch_size, *shape) for shape in self._state_shapes)

    def scale(self, features: Tensor) -> Tensor:
        """Standardised `features`. Of the amplifier's doubt, it reads only whether one was stated."""
        scaled = (features - self.feature_mean) / self.feature_sd
        scaled = scaled / (1 + scaled.abs() / _SQUEEZE_SDS)
        if self.reads_doubt:
            return torch.cat([scaled[..., :-1], 1 - 2 * self._is_unstated(features).to(scaled.dtype)], -1)
        return scaled

    def _is_unstated(self, features: Tensor) -> Tensor:
        return (features[..., -1:] >= 1) & self.knows_amplifiers

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """As for any model. A reading may be declined, so this takes the place of `estimate`."""
        parts = []
        for chunk in features.split(_ROWS_AT_ONCE, dim=1):
            parts.append(self._each_row(chunk, past := EachRow(state)))
            state = tuple(past.state)
        standard, reaches, no_eeg, waking, suppression = torch.cat(parts, dim=1).tensor_split([2, 4, 5, 6], dim=-1)
        if self.reads_doubt:
            unlearnt = self.amplifier_doubt_sd * features[..., -1:] * ~self._is_unstated(features)
            reaches = (reaches.square() + unlearnt.square()).sqrt()
        index, early_index = (standard * self.label_sd + self.label_mean).split(1, dim=-1)
        lower, upper = index - reaches[..., :1] * self.label_sd, index + reaches[..., 1:] * self.label_sd

        width = reaches.sum(-1, keepdim=True) / self.calibration.usual_width
        uncertain = self._is_uncertain(index, early_index, lower, upper, width, waking)
        outputs = [index, lower, upper, early_index]
        if self.is_bis:
            outputs.append(torch.where(self.knows_suppression, suppression, torch.nan))
        declined = torch.where(no_eeg > NO_EEG_FROM, 1.0, 2 * uncertain.to(index.dtype))
        return torch.cat([*outputs, declined], dim=-1), state or ()

    def _is_uncertain(
        self, index: Tensor, early_index: Tensor, lower: Tensor, upper: Tensor, width: Tensor, waking: Tensor
    ) -> Tensor:
        """Decline a reading whose interval is of no use, or that shows anaesthesia though the patient may be waking."""
        if not self.is_bis:
            return width > WIDEST
        if self.waking_chance is None:
            maybe_waking = (index.maximum(early_index) <= ANAESTHETISED_UP_TO) & (upper > AWAKE_ABOVE)
            return (width > WIDEST) | ((width > WIDE) & maybe_waking)
        maybe_waking = (index <= ANAESTHETISED_UP_TO) & (waking > self.waking_chance)
        return (width > WIDE) & (maybe_waking | (upper - lower > WIDEST_BIS))

    def _each_row(self, features: Tensor, past: EachRow) -> Tensor:
        """The ensemble's reading after each row of `(batch, rows, columns)`."""
        indices, reading = self._both_read(features.transpose(0, 1)[None], past, features.new_zeros(3))
        mean = indices.mean(0)
        # Members agree on what they were taught, so their spread stands for what none was.
        spread = _NORMAL_REACH_SDS**2 * (indices - mean)[..., :1].square().mean(0)
        reaches = (self.calibration(reading.reaches.mean(0)).square() + spread).sqrt()
        no_eeg = reading.no_eeg.sigmoid().mean(0)
        waking = torch.zeros_like(no_eeg) if reading.waking is None else reading.waking.sigmoid().mean(0)
        parts = [mean, reaches, no_eeg, waking, self._suppression(reading, past)]
        return torch.cat(parts, -1).transpose(0, 1)

    def _suppression(self, reading: FaultReading, past: EachRow) -> Tensor:
        """The ratio in %, and any mark of each second."""
        if reading.mark is None:
            return 100 * reading.suppression_ratio.mean(0).clamp(0, 1)
        chance = reading.mark.sigmoid().mean(0, keepdim=True)
        # A steep ramp and no step, or a graph and its checkpoint would now and then differ by a whole second.
        marks = (0.5 + _MARK_STEEPNESS * (chance - 0.5)).clamp(0, 1)
        sums = past.sums(self.ratio, torch.cat([torch.ones_like(marks), marks], -1), 1)[0, ..., 0, :]
        return torch.cat([100 * sums[..., 1:] / sums[..., :1], marks[0]], -1)

    def _both_read(self, features: Tensor, past: Blocks, earlier: Tensor) -> tuple[Tensor, FaultReading]:
        """Each member's index and early index at each step, and the rest of its reading."""
        rows = self.scale(features)
        there = torch.ones_like(rows[..., :1])
        reading = self.fault_reader(rows, there, self._baseline_inputs(features, past, earlier), past)
        if_clean = self.clean_reader(rows, there, past)
        return reading.indices + reading.is_clean.sigmoid() * (if_clean - reading.indices), reading

    def _baseline_inputs(self, features: Tensor, past: Blocks, earlier: Tensor) -> list[Tensor]:
        """Only crops with faults come with a baseline, so a model that has met none cannot read one."""
        return [] if self.baseline is None else [self.baseline(features, past, earlier) * self.knows_amplifiers]

    def prepare(self, data: EegDataModule) -> None:
        super().prepare(data)
        require(data.step_s == 1, "model=doa_net counts its lags in rows, so it needs features.step_s=1")
        require(
            data.crop_rows >= self.early_s + 2 * BLOCK_S,
            f"model=doa_net needs loader.crop_s of at least {self.early_s + 2 * BLOCK_S}, to learn its early index",
        )
        faults, first = data.faults, self.members - self.calibrators
        self.clean_share = faults.clean_share if faults else 1.0
        self.knows_suppression |= bool(faults and faults.suppression)
        self.knows_amplifiers |= bool(faults)
        places = torch.from_numpy(np.random.default_rng(data.fold.seed).permutation(len(data.fold.train)))
        parts = places % max(_LEAST_PARTS, self.calibrators)
        self.held_out_by = torch.where((parts < self.calibrators) & (len(places) > 1), first + parts, -1)
        # The rarest, since these members have a vote too.
        rarest = sorted((family for family in ADDED if getattr(faults, family)), key=lambda own: getattr(faults, own))
        self.unseen_families.zero_()
        for place, family in enumerate(rarest[: self.calibrators]):
            self.unseen_families[first + place, FAMILIES.index(family)] = True

    def _lesson(self, batch: Batch | MarkedBatch) -> tuple[Lesson, Tensor]:
        """And which crops each member is judged on, `(members, 1, batch, 1)`."""
        marked = MarkedBatch.of(batch)
        judged = self.held_out_by[marked.patient] == torch.arange(self.members, device=self.device)[:, None]
        unseen = (self.unseen_families[:, None] & marked.families).any(-1)
        scaling = self.label_mean, self.label_sd
        return lesson_of(marked, ~(judged | unseen), scaling, self.early_s, self.is_bis), judged[:, None, :, None]

    def stage_loss(self, batch: Batch) -> Tensor:
        lesson, _ = self._lesson(batch)
        bis = lesson.targets * self.label_sd + self.label_mean
        lesson = lesson._replace(labelled=self.weigh_states(lesson.labelled, bis))
        crops = lesson.features.shape[2]
        # What is suppressed, and what is too large for EEG, depends on the true size.
        gain_db = self.gain_db * (2 * torch.rand(crops, 1, device=self.device) - 1) * lesson.any_size
        features = lesson.features + gain_db * self.is_level
        earlier = lesson.baseline + functional.pad(gain_db.expand(-1, 2), (0, 1))
        rows = self.scale(features)
        there = torch.ones_like(rows[..., :1])
        reading = self.fault_reader(rows, there, self._baseline_inputs(features, Blocks(), earlier), Blocks())
        restored = self.scale(block_means(lesson.clean_features) + gain_db * self.is_level)
        loss = fault_loss(reading, restored, lesson, self.penalty, self.trend_weight / 2)

        # As many as are clean, and a few more for the faulty crops that drew no fault.
        chosen = lesson.is_clean[:, 0].float().topk(min(crops, math.ceil((self.clean_share + 0.05) * crops))).indices
        rows = rows[:, :, chosen]
        # By shape: `randn_like` follows the layout in memory, which differs in a stack.
        by_row = torch.randn(rows.shape, dtype=rows.dtype, device=self.device)
        by_crop = torch.randn(rows[:, :1].shape, dtype=rows.dtype, device=self.device)
        rows = rows + self.input_noise_sd * (by_row + by_crop / 3)
        indices = self.clean_reader(rows, there[:, :, chosen], Blocks())
        return loss + clean_loss(indices, lesson, chosen, self.penalty, self.trend_weight)

    def classed_points(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Of each member, at the ends of the blocks that it may learn from."""
        lesson, _ = self._lesson(batch)
        indices, _ = self._both_read(lesson.features, Blocks(), lesson.baseline)
        index, target = (standard[..., :1] * self.label_sd + self.label_mean for standard in (indices, lesson.targets))
        return index, target, lesson.weights * lesson.labelled[..., :1]

    def mix_with(self, earlier: Mapping[str, Tensor], share: float) -> None:
        """A calibration that had too few patients is a mark and no line, so the other one is then taken whole."""
        own = self.calibration.state_dict(prefix="calibration.")
        if own["calibration.line"][0] < 0 and share:
            self.load_state_dict({name: earlier[name] for name in own}, strict=False)
        elif earlier["calibration.line"][0] < 0:
            earlier = {**earlier, **own}
        super().mix_with(earlier, share)

    @torch.no_grad()
    def on_fit_end(self) -> None:
        # Lightning has by now moved the model back to the CPU.
        self.eval().to(self.trainer.strategy.root_device)
        with forked_generators(self.device):
            points = self._held_out_points(data_of(self.trainer))
        self.cpu()
        reaches, errors, clean = points.split([2, 1, 1], -1)
        self.calibration.fit(reaches, errors, clean[:, 0] > 0)

    def _held_out_points(self, data: EegDataModule) -> Tensor:
        """Read new crops. Each row has a calibration member's two reaches, its error, and whether it was clean."""
        points = [torch.empty(0, 4)]
        if not (self.held_out_by >= 0).any():
            return points[0]
        steps = max(1, min(_CALIBRATION_STEPS, self.trainer.global_step // 4))
        torch.manual_seed(data.fold.seed)
        draw = data.batch_drawer(marked=True, reuse=1)
        for batch in draw(np.random.default_rng(data.fold.seed), steps, self.device):
            lesson, judged = self._lesson(self.transfer_batch_to_device(batch, self.device, 0))
            features, earlier = lesson.features.to(self.label_mean), lesson.baseline.to(self.label_mean)
            indices, reading = self._both_read(features, Blocks(), earlier)
            errors = indices[..., :1] - lesson.targets[..., :1]
            columns = torch.cat([reading.reaches, errors, lesson.is_clean.expand_as(errors)], -1)
            counts = (judged & lesson.labelled[..., :1])[..., 0]
            settled = min(_SETTLED_BLOCKS, errors.shape[1] - 1)
            points.append(columns[:, settled:][counts[:, settled:]].cpu())
        return torch.cat(points)
