"""What doa_net is taught: a batch laid out in blocks, and the loss of each of its readers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from doa_dl.data.batches import MarkedBatch
from doa_dl.features.faults.suppression import ratio_percent
from doa_dl.metrics.states import WAKING
from doa_dl.models.doa_net.intervals import quantile_loss
from doa_dl.models.doa_net.networks import FaultReading
from doa_dl.models.doa_net.past import BLOCK_S, block_means
from doa_dl.models.gradient import masked_mean
from doa_dl.models.trends import cold_start_weights, trend_loss
from doa_dl.settings.sections import FAMILIES

Penalty = Callable[[Tensor], Tensor]
# The two worst errors cost extra: waking that reads too deep, and suppression that reads too light.
_DEEP_RATIO_PERCENT, _SAFE_ERROR = 35, 5


class Lesson(NamedTuple):
    """Laid out as the readers' series: `(members or 1, blocks, batch, 1)`, unless it says otherwise."""

    features: Tensor  # (1, rows, batch, columns)
    clean_features: Tensor  # the same without the faults
    targets: Tensor  # 2: the standardised label now, and later
    labelled: Tensor  # 2
    weights: Tensor  # 0 in the padding, and in the crops that a member is kept from
    lowest_safe: Tensor  # the least index that does not miss waking
    highest_safe: Tensor  # the greatest that does not miss suppression
    suppressed: Tensor  # the share of the block
    newest_suppressed: Tensor  # and of its last second
    suppression_ratio: Tensor  # from 0 to 1
    arousal: Tensor
    is_waking: Tensor
    no_eeg: Tensor
    baseline: Tensor  # (batch, 3), as in the batch
    is_clean: Tensor  # (batch, 1)
    any_size: Tensor  # (batch, 1): False where the label depends on the gain


def lesson_of(
    batch: MarkedBatch, allowed: Tensor, scaling: tuple[Tensor, Tensor], early_s: int, is_bis: bool
) -> Lesson:
    """Cut each crop so that its blocks end on its labels, which may come only every few seconds.

    Args:
        batch: With rows of one second.
        allowed: `(members, batch)`, True where a member may learn from a crop.
        scaling: The label's mean and SD.
        early_s: How much later the second target is.
        is_bis: Whether the label has a state of waking.
    """
    crops, blocks, device = len(batch.target), batch.target.shape[1] // BLOCK_S - 1, batch.target.device
    phases = batch.labelled[:, BLOCK_S - 1 :][:, : blocks * BLOCK_S].unflatten(1, (blocks, BLOCK_S)).sum(1).argmax(-1)
    places = torch.arange(crops, device=device), phases + torch.arange(blocks * BLOCK_S, device=device)[:, None]

    def ends(rows: Tensor) -> Tensor:
        return rows[None, BLOCK_S - 1 :: BLOCK_S, :, None]

    def now_and_later(rows: Tensor) -> Tensor:
        later = functional.pad(rows, (0, early_s))[:, early_s:]
        return torch.cat([ends(rows[places]), ends(later[places])], -1)

    def has(*families: str) -> Tensor:
        return torch.stack([batch.families[:, FAMILIES.index(family)] for family in families], -1).any(-1, keepdim=True)

    (mean, sd), suppressed, targets = scaling, batch.suppressed[places], now_and_later(batch.target)
    warmth = cold_start_weights(BLOCK_S * torch.arange(1, blocks + 1, device=device), 60)[:, None, None]
    ratio = ends(ratio_percent(suppressed.T).T)
    lowest_safe = torch.where((targets >= WAKING) & is_bis, (targets - _SAFE_ERROR).clamp(max=WAKING), -torch.inf)
    highest_safe = torch.where(ratio >= _DEEP_RATIO_PERCENT, targets + _SAFE_ERROR, torch.inf)
    return Lesson(
        features=batch.features[places][None],
        clean_features=batch.clean_features[places][None],
        targets=(targets - mean) / sd,
        labelled=now_and_later(batch.labelled),
        weights=allowed[:, None, :, None] * ends(batch.present[places]) * warmth,
        lowest_safe=(lowest_safe - mean) / sd,
        highest_safe=(highest_safe - mean) / sd,
        suppressed=block_means(suppressed[None, ..., None]),
        newest_suppressed=ends(suppressed),
        suppression_ratio=ratio / 100,
        arousal=block_means(batch.arousal[places][None, ..., None]),
        is_waking=(targets[..., :1] >= WAKING) & is_bis,
        no_eeg=ends(batch.no_eeg[places]),
        baseline=batch.baseline,
        is_clean=~has(*(family for family in FAMILIES if family != "join")),
        any_size=~has("suppression", "no_eeg", "interruption"),
    )


def _index_loss(errors: Tensor, weights: Tensor, penalty: Penalty, trend_weight: float) -> Tensor:
    """Of the index, with its trend, and of the early index."""
    index, early = trend_loss(errors[..., 0], weights[..., 0], penalty, trend_weight), penalty(errors[..., 1])
    return index + (1 + trend_weight) / 2 * masked_mean(early, weights[..., 1])


def clean_loss(indices: Tensor, lesson: Lesson, crops: Tensor, penalty: Penalty, trend_weight: float) -> Tensor:
    """Of the clean reader's `indices` on these `crops`, of which only the clean ones count."""
    weights = (lesson.weights * lesson.labelled * lesson.is_clean)[:, :, crops]
    missed_waking = masked_mean((lesson.lowest_safe[:, :, crops] - indices).clamp(min=0), weights)
    return _index_loss(indices - lesson.targets[:, :, crops], weights, penalty, trend_weight) + 2 * missed_waking


def fault_loss(
    reading: FaultReading, restored: Tensor, lesson: Lesson, penalty: Penalty, trend_weight: float
) -> Tensor:
    """Of all that the other reads. `restored` holds the scaled features that each block had without its faults."""

    def surprise(logits: Tensor, truth: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(logits, truth.to(logits).expand_as(logits), reduction="none")

    errors, weights = reading.indices - lesson.targets, lesson.weights * lesson.labelled
    too_deep = (lesson.lowest_safe - reading.indices).clamp(min=0)
    too_light = (reading.indices - lesson.highest_safe).clamp(min=0)
    # The factors bring the terms to one size. Those of suppression are about twice that, or it is learnt too late.
    of_the_signal = (
        3 * (reading.restored - restored).abs().mean(-1, keepdim=True) * lesson.any_size
        + 12 * surprise(reading.suppressed, lesson.suppressed)
        + 8 * (reading.suppression_ratio - lesson.suppression_ratio).abs()
        + 4 * surprise(reading.arousal, lesson.arousal)
        + 2 * surprise(reading.no_eeg, lesson.no_eeg)
        + surprise(reading.is_clean, lesson.is_clean) / 2
    )
    if reading.mark is not None:
        of_the_signal = of_the_signal + 5 * surprise(reading.mark, lesson.newest_suppressed)
    of_the_label = 2 * quantile_loss(reading.reaches, errors[..., :1].detach())
    if reading.waking is not None:
        of_the_label = of_the_label + surprise(reading.waking, lesson.is_waking)
    return (
        _index_loss(errors, weights, penalty, trend_weight)
        + masked_mean(2 * too_deep + 5 * too_light, weights)
        + masked_mean(of_the_label, weights[..., :1])
        + masked_mean(of_the_signal, lesson.weights)
    )
