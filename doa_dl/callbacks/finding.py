"""Finding a Trainer's callbacks by their kind."""

from typing import Any

from lightning import Trainer


def callbacks_of(trainer: Trainer, *kinds: type) -> list[Any]:
    """List those that are of any of these `kinds`."""
    return [callback for callback in getattr(trainer, "callbacks", []) if isinstance(callback, kinds)]
