"""One file a model, and the base classes for your own. A subclass is found by its `name`."""

from typing import TYPE_CHECKING

from doa_dl.lazy import lazy_names

if TYPE_CHECKING:
    from doa_dl.models.base import IndexModel
    from doa_dl.models.classical import ClassicalModel
    from doa_dl.models.doa_net.model import DoaNet
    from doa_dl.models.gradient import GradientModel
    from doa_dl.models.lstm import Lstm
    from doa_dl.models.sdae_lstm import SdaeLstm
    from doa_dl.models.stages import Stage
    from doa_dl.models.waveform import WaveformModel
    from doa_dl.models.waveform_net import WaveformNet

__all__ = [
    "ClassicalModel",
    "DoaNet",
    "GradientModel",
    "IndexModel",
    "Lstm",
    "SdaeLstm",
    "Stage",
    "WaveformModel",
    "WaveformNet",
]
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Stage": "models.stages",
        "IndexModel": "models.base",
        "ClassicalModel": "models.classical",
        "DoaNet": "models.doa_net.model",
        "GradientModel": "models.gradient",
        "Lstm": "models.lstm",
        "SdaeLstm": "models.sdae_lstm",
        "WaveformModel": "models.waveform",
        "WaveformNet": "models.waveform_net",
    },
)
