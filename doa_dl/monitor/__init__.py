"""The streaming runtime. With an `.onnx` model it needs no torch."""

from doa_dl.monitor.opening import Monitor
from doa_dl.monitor.stream import Reading

__all__ = ["Monitor", "Reading"]
