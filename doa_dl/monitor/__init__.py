"""The streaming runtime. With an `.onnx` model it needs no torch."""

from doa_dl.inference.stream import Reading
from doa_dl.monitor.monitor import Monitor

__all__ = ["Monitor", "Reading"]
