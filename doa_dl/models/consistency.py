"""Whether a trained model is scored as it was trained: on whole recordings as on crops, and in evaluation mode.

All is measured on the training patients, in SDs of the label.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_dl.data.batches import Batch, Crop, batch_of, chances_of, random_crops
from doa_dl.data.datamodule import EegDataModule
from doa_dl.models.contract import evaluation_mode
from doa_dl.models.inference import run_through
from doa_dl.tensors import forked_generators

_RECORDINGS, _CROPS_OF_EACH, _CROPS_IN_A_BATCH = 3, 6, 16
_LONGEST_IN_CROPS = 30  # of a recording that is read whole; at the usual lengths, up to two hours
# An error is worse if it grows by both of these.
_WORSE_FACTOR, _WORSE_SDS = 1.25, 0.05
# The mean difference that is a gap by itself. A longer past may rightly move an index, and a mode may not.
_GAP_OF_LENGTHS_SDS, _GAP_OF_MODES_SDS = 0.3, 0.1


def is_worse(error_sds: float, other_sds: float) -> bool:
    """Whether an error is greater than the `other` by more than chance would make it."""
    return error_sds > max(_WORSE_FACTOR * other_sds, other_sds + _WORSE_SDS)


@torch.no_grad()
def training_error(model: Any, data: EegDataModule) -> float:
    """Measure the mean absolute error on a fixed batch of training crops, in evaluation mode."""
    batch = _training_batch(data)
    with evaluation_mode(model):
        return _mean_gap(model, _index_of(model, batch), batch.target, batch.labelled)


@torch.no_grad()
def cautions_of(model: Any, data: EegDataModule) -> list[str]:
    """Name each way in which this model, which is in training mode, would be scored otherwise than it was trained."""
    with forked_generators(model.device):
        found = [_gap_of_modes(model, data), _gap_of_lengths(model, data)]
    return [caution for caution in found if caution]


def _gap_of_modes(model: Any, data: EegDataModule) -> str | None:
    batch = _training_batch(data)
    with _with_buffers_kept(model):
        first, second = _index_of(model, batch), _index_of(model, batch)
    with evaluation_mode(model):
        evaluated = _index_of(model, batch)
    # Dropout and noise make two passes differ. By that alone, their mean would lie half as far from the evaluated one.
    noise_sds = _mean_gap(model, first, second, batch.present)
    gap_sds = _mean_gap(model, evaluated, (first + second) / 2, batch.present)
    if not gap_sds - noise_sds > _GAP_OF_MODES_SDS:
        return None
    norms = [
        name for name, part in model.named_modules() if part.training and getattr(part, "track_running_stats", False)
    ]
    cause = "Its code does something else when `self.training` is off"
    if norms:
        # So small a batch has statistics of its own. That is no fault of the running ones, unless they do worse.
        errors_sds = (_mean_gap(model, index, batch.target, batch.labelled) for index in (evaluated, first))
        if not is_worse(*errors_sds):
            return None
        cause = f"The running statistics of {', '.join(norms[:3])} may not fit: train longer, or use LayerNorm"
    return (
        "Evaluation mode does not compute what training did: "
        f"on training crops the index differs by {gap_sds * float(model.label_sd):.3g}. {cause}."
    )


def _gap_of_lengths(model: Any, data: EegDataModule) -> str | None:
    """Compare the later half of crops, where they have a past of their own, with the same rows of whole recordings."""
    if not model.first_state(1) and model.span_s is None:
        return None  # it reads each row by itself, or on the span of its crops
    rows = data.crop_rows
    sequences = [sequence for sequence in data.training if len(sequence.rows) >= 2 * rows and not sequence.augmented]
    crops, of_whole = [], []
    with evaluation_mode(model):
        for sequence in sorted(sequences, key=lambda sequence: -len(sequence.rows))[:_RECORDINGS]:
            features = torch.from_numpy(sequence.features(0, _LONGEST_IN_CROPS * rows))
            index = run_through(model, features[None])[0, :, 0].float().cpu()
            for start in np.linspace(rows, len(index) - rows, _CROPS_OF_EACH).astype(int).tolist():
                crops.append(Crop(sequence, start, start + rows))
                of_whole.append(index[start : start + rows])
        if not crops:
            return None
        batch = batch_of(crops)
        on_crops, on_whole = _index_of(model, batch), torch.stack(of_whole)

    is_later = batch.present & (torch.arange(rows) >= rows // 2)
    crop_error_sds = _mean_gap(model, on_crops, batch.target, batch.labelled & is_later)
    whole_error_sds = _mean_gap(model, on_whole, batch.target, batch.labelled & is_later)
    gap_sds = _mean_gap(model, on_whole, on_crops, is_later)
    is_better = whole_error_sds <= crop_error_sds
    if not (is_worse(whole_error_sds, crop_error_sds) or (gap_sds > _GAP_OF_LENGTHS_SDS and not is_better)):
        return None
    cause = "Its state drifts once it has run for longer than a crop" if model.span_s is None else "Its span differs"
    label_sd, crop_s = float(model.label_sd), data.loading.crop_s
    return (
        "Whole recordings read otherwise than the crops that it was trained on: on training patients the MAE is "
        f"{whole_error_sds * label_sd:.3g}, and {crop_error_sds * label_sd:.3g} on crops. {cause}: "
        f"score it on their length with +model.span_s={crop_s:g}, or raise loader.crop_s."
    )


def _training_batch(data: EegDataModule) -> Batch:
    rng = np.random.default_rng(data.fold.seed)
    sequences = data.training
    drawn = rng.choice(len(sequences), _CROPS_IN_A_BATCH, p=chances_of(sequences, 0))
    return batch_of(random_crops([sequences[place] for place in drawn], data.crop_rows, rng))


def _index_of(model: Any, batch: Batch) -> Tensor:
    """Read crops as a training step does. A crop's own first row stands in for its padding."""
    features = torch.where(batch.present[..., None], batch.features, batch.features[:, :1])
    return model(features.to(model.label_mean))[0][..., 0].float().cpu()


def _mean_gap(model: Any, one: Tensor, other: Tensor, mask: Tensor) -> float:
    return float((one - other)[mask].abs().mean()) / float(model.label_sd)


@contextmanager
def _with_buffers_kept(model: Any) -> Iterator[None]:
    """A pass in training mode moves the running statistics of a norm."""
    kept = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        yield
    finally:
        for name, buffer in kept.items():
            model.get_buffer(name).copy_(buffer)
