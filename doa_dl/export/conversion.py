"""`preprocess.conversion` and `preprocess.clues`, restated as tensor ops on one second."""

import numpy as np
import torch
from torch import Tensor, nn

from doa_dl.export.front_end import iir_matrix
from doa_dl.preprocess import clues
from doa_dl.preprocess.conversion import conversion_filters, noise_carrier
from doa_dl.preprocess.mismatch import FLOOR_BANDS_HZ, ORDINARY_SLOPE_DB, Mismatch
from doa_dl.recordings.amplifier import Amplifier

_LONGEST_PIECE = 50  # a matrix for a whole second would add 0.3 MB to the file for each filter


class PieceFilter(nn.Module):
    """An IIR filter as one small matrix, applied to each piece of a second in turn."""

    matrix: Tensor

    def __init__(self, sections: np.ndarray, sfreq: int) -> None:
        super().__init__()
        self.piece = max(size for size in range(1, _LONGEST_PIECE + 1) if sfreq % size == 0)
        self.piece = self.piece if self.piece > _LONGEST_PIECE / 5 else sfreq
        self.state_size = 2 * len(sections)
        self.register_buffer("matrix", iir_matrix(sections, self.piece))

    def forward(self, second: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs = []
        for piece in second.split(self.piece):
            state, output = (torch.cat([state, piece])[None] @ self.matrix)[0].split([self.state_size, self.piece])
            outputs.append(output)
        return torch.cat(outputs), state


class BlockConverter(nn.Module):
    """`Converter`. The mismatch comes with each second, so that one graph serves every amplifier."""

    carrier: Tensor
    slow_taper: Tensor
    taper: Tensor
    weights: Tensor
    no_clues: Tensor

    def __init__(self, expected: Amplifier, sfreq: int, by_slow_waves: bool) -> None:
        super().__init__()
        self.sfreq = sfreq
        self.doubts_db, self.filtered_db = clues.doubts_db(expected, by_slow_waves), clues.filtered_db(expected)
        filters = {name: PieceFilter(own, sfreq) for name, own in conversion_filters(expected, sfreq).items()}
        self.filters = nn.ModuleDict(filters)
        constants = (noise_carrier(sfreq), *clues.clue_weights(sfreq), clues.NO_CLUES)
        for name, values in zip(("carrier", "slow_taper", "taper", "weights", "no_clues"), constants, strict=True):
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(values)))
        self.shapes: dict[str, tuple[int, ...]] = {
            **{name: (own.state_size,) for name, own in filters.items()},
            "last_and_shift": (2,),
            "slopes": (clues.SLOW_SEGMENT_S * sfreq,),
            "clues": (clues.MEMORY_S, 1 + clues.CLUES),
        }

    def forward(self, eeg_uv: Tensor, numbers: Tensor, memory: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the converted second and the two parts of its verdict. `numbers` are those of a `Mismatch`."""
        mismatch = dict(zip(Mismatch._fields, numbers.unbind(), strict=True))
        last_uv, shift_uv = memory["last_and_shift"].split(1)
        steps_uv = eeg_uv - torch.cat([last_uv, eeg_uv[:-1]])
        amount, floor_amount, narrow = self._judge(steps_uv * self.sfreq, mismatch, memory)
        shifts_uv = amount * mismatch["high_pass_shift_hz"] * self._filtered("slow", steps_uv, memory)
        drive_uv = self._filtered("drive", steps_uv + shifts_uv, memory)
        shift_uv = shift_uv + shifts_uv.cumsum(0)
        memory["last_and_shift"], eeg_uv = torch.cat([eeg_uv[-1:], shift_uv[-1:]]), eeg_uv + shift_uv
        if "cut" in self.filters:
            eeg_uv = torch.where(mismatch["cut"] > 0, self._filtered("cut", eeg_uv, memory), eeg_uv)
        noise = mismatch["floor_gain_s"] * self.sfreq * self.carrier
        return eeg_uv + floor_amount.sqrt() * drive_uv * noise, amount * mismatch["distance"], narrow

    def _judge(self, slopes: Tensor, mismatch: dict[str, Tensor], memory: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """How much this second gets of the high-pass and of the floor, and whether it was cut off too low."""
        slowness_db, floors_db = self._clues_db(slopes, memory).split([1, len(FLOOR_BANDS_HZ)])
        held = torch.arange(len(FLOOR_BANDS_HZ), dtype=torch.float64) < mismatch["floor_bands"]
        floors_db = torch.where(held, floors_db, 0.0)
        slow_amount, floor_amount = (
            ((clue_db - start_db) / (sure_db - start_db)).clamp(0, 1)
            for clue_db, (start_db, sure_db) in zip((slowness_db[0], -floors_db.amin(0)), self.doubts_db, strict=True)
        )
        told = mismatch["told"]
        narrow = (mismatch["narrow"] > 0) | ((told == 0) & (floors_db[clues.WAKING_BAND] < self.filtered_db))
        return slow_amount.maximum(floor_amount).maximum(told), floor_amount.maximum(told), narrow

    def _clues_db(self, slopes: Tensor, memory: dict[str, Tensor]) -> Tensor:
        segment = memory["slopes"] = torch.cat([memory["slopes"], slopes])[self.sfreq :]
        spectrum = torch.view_as_real(torch.fft.rfft((segment[-len(self.taper) :] * self.taper)[None]))
        powers = (spectrum.square().sum(-1) @ self.weights)[0].clamp(min=1e-12)
        slowness = ((segment * self.slow_taper).sum().square() / powers[1:2]).clamp(min=1e-6)
        floors_db = 10 * (powers[2:] / powers[0]).log10() + ORDINARY_SLOPE_DB
        live = (powers[:1] > clues.LEAST_SLOPE_POWER).double()
        newest = live * torch.cat([live, 10 * slowness.log10(), floors_db])
        memory["clues"] = torch.cat([memory["clues"][1:], newest[None]])
        sums = memory["clues"].sum(0)
        return torch.where(sums[0] > 0, sums[1:] / sums[0].clamp(min=1), self.no_clues)

    def _filtered(self, name: str, samples: Tensor, memory: dict[str, Tensor]) -> Tensor:
        filtered, memory[name] = self.filters[name](samples, memory[name])
        return filtered
