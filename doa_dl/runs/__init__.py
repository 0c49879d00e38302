"""The commands as Python functions. `overrides` are written as on the command line."""

from typing import TYPE_CHECKING

from doa_dl.lazy import lazy_names

if TYPE_CHECKING:
    from doa_dl.runs.evaluation import evaluate
    from doa_dl.runs.loading import export, load_model
    from doa_dl.runs.stressing import stress
    from doa_dl.runs.training import train
    from doa_dl.scoring.comparison import compare

__all__ = ["compare", "evaluate", "export", "load_model", "stress", "train"]
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "compare": "scoring.comparison",
        "evaluate": "runs.evaluation",
        "export": "runs.loading",
        "load_model": "runs.loading",
        "stress": "runs.stressing",
        "train": "runs.training",
    },
)
