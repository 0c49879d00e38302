"""The features that only the doa_net of checkpoint formats 1 and 2 reads. Their values may not change."""

from doa_dl.features.legacy import signs

__all__ = ["signs"]
