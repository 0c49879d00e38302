"""What Lightning's weight averaging and pruning need in order to leave a sound model."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from doa_dl.callbacks.finding import callbacks_of
from doa_dl.data.datamodule import data_of
from doa_dl.models.consistency import is_worse, training_error

CHANGE_WEIGHTS = (WeightAveraging, StochasticWeightAveraging, ModelPruning)
Tensors = dict[str, Tensor]


class GuardAverages(Callback):
    """Keeps what is no weight out of an average, and cautions where such a callback has made the model worse.

    Lightning averages every tensor, and so rounds the numbers of the chosen columns down. It also hands over an average
    that has not begun. This callback comes after Lightning's, and puts that right each time. A model adds it by itself.
    """

    def __init__(self) -> None:
        # The model's tensors when the average was copied from it. An average that still equals them has not begun.
        self._first: Tensors = {}
        self._trained: Tensors = {}  # its tensors just before the average took their place
        self._error_sds = 0.0

    def restart(self, trainer: Trainer, model: Any) -> None:
        """Begin each average anew, from the model as it is now."""
        for callback in callbacks_of(trainer, WeightAveraging):
            callback.setup(trainer, model, "fit")
        self._first = _copies(model)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._first = _copies(pl_module)
        if trainer.global_step and callbacks_of(trainer, ModelPruning):
            pl_module.fit_cautions.append("ModelPruning: a checkpoint has no masks, so the pruning began anew.")

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        is_last = trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps
        if is_last and pl_module.stage.supervised:
            self._error_sds = training_error(pl_module, data_of(trainer))

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._trained = _copies(pl_module)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking and not self._mend(trainer, pl_module):
            # Lightning swaps the two back afterwards, so an average that has not begun then holds these.
            self._first = self._trained

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._trained = _copies(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        names = " and ".join(type(callback).__name__ for callback in callbacks_of(trainer, *CHANGE_WEIGHTS))
        has_begun = self._mend(trainer, pl_module)
        was_cut_off = any(
            trainer.current_epoch <= swa.swa_end for swa in callbacks_of(trainer, StochasticWeightAveraging)
        )
        if was_cut_off or not has_begun:
            pl_module.fit_cautions.append(f"{names}: the fit ended with no average, so the trained weights are kept.")
        if pl_module.stage.supervised:
            error_sds = training_error(pl_module, data_of(trainer))
            if is_worse(error_sds, self._error_sds):
                pl_module.fit_cautions.append(
                    f"{names}: the weights that it left have {error_sds / self._error_sds:.1f} times the training "
                    "error of those that were trained. An average may lag behind, or pruning may reset the weights."
                )

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.restart(trainer, pl_module)  # `trainer.validate` swaps the average in again

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn != "fit":  # Lightning has put the unaveraged weights back, as if training went on
            pl_module.load_state_dict(checkpoint["state_dict"])

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if not callbacks_of(trainer, WeightAveraging):
            return
        own = pl_module.state_dict()
        if trainer.state.finished or trainer.state.fn != "fit" or not self._first:
            checkpoint["state_dict"] = own  # it has the average, and all that was fitted after it
        else:
            checkpoint["state_dict"] |= self._not_averaged(checkpoint["state_dict"], own)

    def _mend(self, trainer: Trainer, model: nn.Module) -> bool:
        """Put back what may not be averaged into a model that holds the average. Return whether that has begun."""
        if not callbacks_of(trainer, WeightAveraging):
            return True
        averaged = _tensors(model)
        kept = self._not_averaged(averaged, self._trained)
        for name, tensor in kept.items():
            averaged[name].data.copy_(tensor)
        return len(kept) < len(averaged)

    def _not_averaged(self, averaged: Tensors, trained: Tensors) -> Tensors:
        """Select those of the `trained` tensors that are whole numbers or have not changed, or have no average yet."""

        def is_first(tensors: Tensors, name: str) -> bool:
            return name in self._first and torch.equal(tensors[name].to(self._first[name]), self._first[name])

        return {
            name: tensor
            for name, tensor in trained.items()
            if name in averaged
            and (not tensor.is_floating_point() or is_first(trained, name) or is_first(averaged, name))
        }


def _tensors(model: nn.Module) -> Tensors:
    return dict(model.named_parameters()) | dict(model.named_buffers())


def _copies(model: nn.Module) -> Tensors:
    return {name: tensor.detach().clone() for name, tensor in _tensors(model).items()}
