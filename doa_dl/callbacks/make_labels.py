"""The callback that gives a DataModule its targets."""

from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer

from doa_dl.data.datamodule import modules_of
from doa_dl.labels.base import build_label, label_settings


class MakeLabels(Callback):
    """Gives an `EegDataModule` its targets: BIS, or the effect site solved from the gas with the label's ke0.

    Args:
        label: A label's name, or its settings. By default, the DataModule's own. One that is given replaces that,
            in the model's checkpoint too, and costs no new features.

    Example:
        >>> from lightning import Trainer
        >>> from doa_dl.callbacks import MakeLabels
        >>> slow = MakeLabels({"name": "effect_site", "ke0_per_min": 0.1})
        >>> slow in Trainer(callbacks=[slow], logger=False).callbacks
        True
    """

    def __init__(self, label: str | Mapping[str, Any] | None = None) -> None:
        self.settings = None if label is None else label_settings(label)
        if self.settings is not None:
            build_label(self.settings)  # so that a mistake shows here

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for data in modules_of(trainer):
            data.use_label(self.settings or data.recipe.method.label)
