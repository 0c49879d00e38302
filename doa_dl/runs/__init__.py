"""The commands as Python functions. `overrides` are written as on the command line."""

from typing import TYPE_CHECKING

from doa_dl.lazy import lazy_names

if TYPE_CHECKING:
    from doa_dl.inference.opening import load_model
    from doa_dl.runs.comparison import compare
    from doa_dl.runs.evaluation import evaluate
    from doa_dl.runs.explaining import explain
    from doa_dl.runs.exporting import export
    from doa_dl.runs.stressing import stress
    from doa_dl.runs.training import train
    from doa_dl.study.summarising import summarise

__all__ = ["compare", "evaluate", "explain", "export", "load_model", "stress", "summarise", "train"]
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "compare": "runs.comparison",
        "evaluate": "runs.evaluation",
        "explain": "runs.explaining",
        "export": "runs.exporting",
        "load_model": "inference.opening",
        "stress": "runs.stressing",
        "summarise": "study.summarising",
        "train": "runs.training",
    },
)
