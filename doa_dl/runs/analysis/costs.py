"""What a run's model costs to hold and to run."""

import math
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from doa_dl.errors import UserError, warn
from doa_dl.inference.engine import Engine
from doa_dl.report.results import Results

_STEPS, _WARM_UP_STEPS = 30, 5


class Cost(NamedTuple):
    """NaN where it is not known. A step is one of a monitor, from a block of EEG to an index, on one thread."""

    parameters: float
    step_ms: float


def cost_of(run_dir: Path, results: Results) -> Cost:
    """Time a step now, so that all the runs of a comparison are timed on one machine."""
    parameters = math.nan if results.parameters is None else results.parameters
    if not (run_dir / "model.ckpt").exists():  # an evaluation keeps no model
        return Cost(parameters, math.nan)
    import torch

    from doa_dl.inference.opening import open_model
    from doa_dl.inference.step import TorchEngine

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        model = open_model(run_dir, "weights")
        parameters = model.network.parameter_count
        with warnings.catch_warnings(action="ignore"):
            return Cost(parameters, _step_ms(TorchEngine(model)))
    except UserError as error:
        warn(f"{run_dir}: its step is not timed: {error}")
        return Cost(parameters, math.nan)
    finally:
        torch.set_num_threads(threads)


def _step_ms(engine: Engine) -> float:
    """The median, on noise. Every step does the same work, whatever its status."""
    card, rng = engine.card, np.random.default_rng(0)
    n_channels = len(card["channels"])
    shape = (*[n_channels] * (n_channels > 1), card["block_samples"])
    covariates = np.zeros(len(card["covariates"])) if card["covariates"] else None
    state, times_s = np.zeros(card["state_size"]), []
    for _ in range(_WARM_UP_STEPS + card["window_s"] // card["step_s"] + _STEPS):
        eeg_uv = rng.normal(0, 20, shape)
        started = time.perf_counter()
        state = engine.run(eeg_uv, state, covariates)[-1]
        times_s.append(time.perf_counter() - started)
    return 1000 * float(np.median(times_s[-_STEPS:]))
