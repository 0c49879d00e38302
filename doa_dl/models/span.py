"""Running a model on a sliding span of rows, so that it meets no longer a past than it was trained on."""

from typing import Any

import torch
from torch import Tensor

from doa_dl.models.contract import crop_rows, reads_other_rows, rows_in

_ROWS_AT_ONCE, _VALUES_AT_ONCE = 2**13, 2**22  # in all the spans of one call


class SlidingSpan:
    """Gives each row the output that it has at the end of a crop. Its state is the last rows, and their number."""

    def __init__(self, network: Any, rows: int) -> None:
        self.network = network
        self.rows = rows

    def first_state(self, batch_size: int) -> tuple[Tensor, ...]:
        like = self.network.label_mean
        return like.new_zeros(batch_size, self.rows, len(self.network.columns)), like.new_zeros(1)

    def __call__(self, features: Tensor, state: tuple[Tensor, ...] | None = None) -> tuple[Tensor, tuple[Tensor, ...]]:
        """As for any model. Each row costs as much as a whole crop."""
        state = state or self.first_state(len(features))
        rows_at_once = min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // features.shape[-1])
        parts = []
        for chunk in features.split(max(1, rows_at_once // (len(features) * self.rows)), dim=1):
            outputs, state = self._read(chunk, *state)
            parts.append(outputs)
        return torch.cat(parts, dim=1), state

    def _read(self, features: Tensor, earlier: Tensor, count: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        batch_size, new_rows, _ = features.shape
        joined = torch.cat([earlier, features], dim=1)
        numbers = torch.arange(new_rows, device=features.device)
        newest = self.rows + numbers  # the place of each new row in `joined`
        past_rows = (count.long() + numbers).clamp(max=self.rows - 1)

        # A span that is not yet full begins with the first row, as a crop does. Its own last row pads it.
        places = (newest - past_rows)[:, None] + torch.arange(self.rows, device=features.device)
        places = torch.minimum(places, newest[:, None])
        spans = joined.index_select(1, places.flatten()).reshape(batch_size * new_rows, self.rows, -1)
        outputs = self.network(spans)[0].reshape(batch_size, new_rows * self.rows, -1)

        own_outputs = outputs.index_select(1, numbers * self.rows + past_rows)
        return own_outputs, (joined[:, new_rows:], (count + new_rows).clamp(max=self.rows))


def sliding_span(network: Any) -> SlidingSpan | None:
    """Put a model on its span, if it declares one, or reads earlier rows and keeps no state. None for any other."""
    if network.span_s is not None:
        return SlidingSpan(network, rows_in(network, network.span_s))
    may_read_others = network.plugin_code and network.trains_on_crops and not network.first_state(1)
    if may_read_others and reads_other_rows(network):
        return SlidingSpan(network, crop_rows(network))
    return None
