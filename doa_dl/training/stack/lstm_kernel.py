"""Many small LSTMs on the CPU, forwards and backwards, in numba.

Within a time step the crops lie side by side, so that each gate is one run of memory for the vector units.
"""

import numba
import numpy as np
from numpy.polynomial import Polynomial

_ONE, _HALF, _SATURATED = np.float32(1), np.float32(0.5), np.float32(8)
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc"}, "error_model": "numpy"}


def _lambert(depth: int) -> list[tuple[np.float32, ...]]:
    """tanh(x) / x = 1 / (1 + x² / (3 + x² / (5 + ...))), as a ratio of polynomials in x², highest power first."""
    above, below = Polynomial([2.0 * depth + 1]), Polynomial([1.0])
    for odd in range(2 * depth - 1, 0, -2):
        above, below = odd * above + Polynomial([0, 1]) * below, above
    return [tuple(map(np.float32, part.coef[::-1] / above.coef[0])) for part in (below, above)]


_NUMERATOR, _DENOMINATOR = _lambert(12)


@numba.njit(inline="always", **_OPTIONS)
def _tanh(x: np.float32) -> np.float32:
    """Within 1e-6. The C library's is not vectorised."""
    x = -_SATURATED if x < -_SATURATED else _SATURATED if x > _SATURATED else x
    square, above, below = x * x, np.float32(0), np.float32(0)
    for place in range(len(_NUMERATOR)):
        above, below = above * square + _NUMERATOR[place], below * square + _DENOMINATOR[place]
    return x * above / below


@numba.njit(cache=True, **_OPTIONS)
def run_forward(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The hidden states `(members, crops, rows, hidden)`, and three arrays for `run_backward`.

    `x` is `(members, crops, rows, inputs)`. `weights` is `(members, 4 hidden, inputs + hidden + 1)`: torch's two
    matrices and the bias side by side.
    """
    members, crops, rows, inputs = x.shape
    hidden = weights.shape[1] // 4
    size = hidden * crops
    out = np.empty((members, crops, rows, hidden), np.float32)
    read = np.empty((members, rows + 1, inputs + hidden + 1, crops), np.float32)
    gates = np.empty((members, rows, 4 * hidden, crops), np.float32)
    cells = np.empty((members, rows + 1, size), np.float32)
    for member in range(members):
        read[member, 0], cells[member, 0] = 0, 0
        for row in range(rows):
            now = read[member, row]
            for column in range(inputs):
                for crop in range(crops):
                    now[column, crop] = x[member, crop, row, column]
            now[-1] = 1
            np.dot(weights[member], now, gates[member, row])
            enter, forget, new, leave = _four(gates[member, row], size)
            for gate in (enter, forget, leave):
                for at in range(size):
                    gate[at] = _HALF + _HALF * _tanh(_HALF * gate[at])
            for at in range(size):
                new[at] = _tanh(new[at])
            before, after, state = cells[member, row], cells[member, row + 1], read[member, row + 1].ravel()
            state = state[inputs * crops : inputs * crops + size]
            for at in range(size):
                after[at] = forget[at] * before[at] + enter[at] * new[at]
            for at in range(size):
                state[at] = leave[at] * _tanh(after[at])
            for crop in range(crops):
                for unit in range(hidden):
                    out[member, crop, row, unit] = state[unit * crops + crop]
    return out, read, gates, cells


@numba.njit(inline="always", **_OPTIONS)
def _four(gates: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    flat = gates.ravel()
    return flat[:size], flat[size : 2 * size], flat[2 * size : 3 * size], flat[3 * size :]


@numba.njit(cache=True, **_OPTIONS)
def run_backward(
    d_out: np.ndarray, weights: np.ndarray, read: np.ndarray, gates: np.ndarray, cells: np.ndarray, for_x: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of `x`, if that is wanted, and of `weights`, by backpropagation through time."""
    members, crops, rows, hidden = d_out.shape
    width, size = weights.shape[2], hidden * crops
    inputs = width - hidden - 1
    first = 0 if for_x else inputs  # of the rows of `read` whose gradient is needed
    d_x = np.empty((members, crops, rows, inputs * for_x), np.float32)
    d_weights, d_step = np.zeros_like(weights), np.empty(weights.shape[1:], np.float32)
    d_gates, d_read = np.empty((4 * hidden, crops), np.float32), np.empty((width, crops), np.float32)
    d_enter, d_forget, d_new, d_leave = _four(d_gates, size)
    d_state, d_cell = d_read.ravel()[inputs * crops : inputs * crops + size], np.empty(size, np.float32)
    for member in range(members):
        d_state[:], d_cell[:] = 0, 0
        transposed = np.ascontiguousarray(weights[member].T[first : width - 1])
        total, step = d_weights[member].ravel(), d_step.ravel()
        for row in range(rows - 1, -1, -1):
            for crop in range(crops):
                for unit in range(hidden):
                    d_state[unit * crops + crop] += d_out[member, crop, row, unit]
            enter, forget, new, leave = _four(gates[member, row], size)
            before, after = cells[member, row], cells[member, row + 1]
            # Short loops over few arrays, or the compiler does not vectorise them.
            for at in range(size):
                squashed = _tanh(after[at])
                d_leave[at] = d_state[at] * squashed * leave[at] * (_ONE - leave[at])
                d_cell[at] += d_state[at] * leave[at] * (_ONE - squashed * squashed)
            for at in range(size):
                d_enter[at] = d_cell[at] * new[at] * enter[at] * (_ONE - enter[at])
                d_new[at] = d_cell[at] * enter[at] * (_ONE - new[at] * new[at])
            for at in range(size):
                d_cell[at] *= forget[at]
                d_forget[at] = d_cell[at] * before[at] * (_ONE - forget[at])
            np.dot(d_gates, read[member, row].T, d_step)
            for at in range(len(total)):
                total[at] += step[at]
            np.dot(transposed, d_gates, d_read[first : width - 1])
            for crop in range(crops):
                for column in range(d_x.shape[3]):
                    d_x[member, crop, row, column] = d_read[column, crop]
    return d_x, d_weights
