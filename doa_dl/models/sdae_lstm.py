"""SDAE-LSTM (Li et al. 2020, doi:10.3389/fnins.2020.00026)."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from doa_dl.data.batches import Batch
from doa_dl.errors import require
from doa_dl.models.lstm import Lstm
from doa_dl.models.noise import Mask
from doa_dl.models.stages import Stage


class SparseDenoisingAutoencoder(nn.Module):
    """A sigmoid code, and a linear decoder that restores the input from a partly masked copy."""

    def __init__(self, input_size: int, code_size: int, masking: float) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Linear(input_size, code_size), nn.Linear(code_size, input_size)
        self.mask = Mask(masking)

    def forward(self, x: Tensor) -> Tensor:
        return self.encoder(x).sigmoid_()

    def losses(self, x: Tensor, present: Tensor, sparsity: float) -> tuple[Tensor, Tensor]:
        """The squared error, and the mean KL divergence of each unit's activity from `sparsity`."""
        x = x.flatten(0, 1)
        code = self(x * self.mask(x))
        # A product with these gives the mean over the rows that are present, several times as fast as a sum does.
        shares = (present.flatten() / present.sum()).to(x.dtype)[None]
        error = (shares @ self.decoder(code).sub_(x).square()).float().mean()
        return error, divergence_from(sparsity, (shares @ code).float()[0])


def divergence_from(sparsity: float, activity: Tensor) -> Tensor:
    """The KL divergence of the units' mean `activity` from `sparsity`, averaged over the last axis."""
    activity = activity.clamp(1e-6, 1 - 1e-6)
    return (sparsity * (sparsity / activity).log() + (1 - sparsity) * ((1 - sparsity) / (1 - activity)).log()).mean(-1)


class SdaeLstm(Lstm):
    """Stacked sparse denoising autoencoders into an LSTM (Li et al. 2020, doi:10.3389/fnins.2020.00026).

    One `trainer.fit` trains each autoencoder on the code of the one before, then the LSTM alone, and then fine-tunes
    the whole. Weights that have been through that are only fine-tuned.

    Args:
        code_sizes: Of each autoencoder (paper: 92, 12).
        masking: The share of an autoencoder's inputs that is set to 0 (paper: not given, nor are the next four).
        sparsity: The mean activity towards which each unit of a code is drawn.
        sparsity_weight: Of that KL divergence in the loss.
        pretraining_share: Of the epochs, for each autoencoder. With 0 they are not pretrained.
        lstm_share: Of the epochs, for the LSTM alone. The rest fine-tunes.
        **lstm: The arguments of `Lstm`.

    Example:
        >>> from lightning import Trainer
        >>> from doa_dl.data import EegDataModule
        >>> from doa_dl.models import SdaeLstm
        >>> from doa_dl.recordings import simulate_patient
        >>> data = EegDataModule.from_recordings({"p0": simulate_patient(seed=0, minutes=5).recording})
        >>> model = SdaeLstm.for_data(data)
        >>> [stage.name for stage in model.stages()]
        ['autoencoder1', 'autoencoder2', 'lstm', 'fine_tuning']
        >>> trainer = Trainer(max_epochs=1, barebones=True)
        >>> trainer.fit(model, data)
        >>> model.stage.name
        'fine_tuning'
    """

    name = "sdae_lstm"

    def __init__(
        self,
        code_sizes: Sequence[int] = (92, 12),  # paper: 92, 12
        masking: float = 0.1,  # paper: not given, nor are the next four
        sparsity: float = 0.3,
        sparsity_weight: float = 0.05,
        pretraining_share: float = 0.2,
        lstm_share: float = 0.1,
        **lstm: Any,
    ) -> None:
        require(
            code_sizes and min(code_sizes) >= 1,
            f"model.code_sizes must list positive sizes, got {code_sizes}",
        )
        require(0 <= masking < 1 and 0 < sparsity < 1, "model.masking and model.sparsity must lie between 0 and 1")
        super().__init__(code_size=code_sizes[-1], **lstm)
        self.autoencoders = nn.ModuleList(
            SparseDenoisingAutoencoder(*sizes, masking) for sizes in pairwise([self.input_size, *code_sizes])
        )
        self.masking, self.sparsity, self.sparsity_weight = masking, sparsity, sparsity_weight
        self.pretraining_share, self.lstm_share = pretraining_share, lstm_share
        self.fine_tuning_share = 1 - lstm_share - len(code_sizes) * pretraining_share
        require(
            min(pretraining_share, lstm_share) >= 0 and self.fine_tuning_share > 0,
            "model.pretraining_share and model.lstm_share must be at least 0 and leave epochs for fine-tuning",
        )

    def stages(self) -> list[Stage]:
        pretraining = [
            Stage(f"autoencoder{depth + 1}", self.pretraining_share, supervised=False)
            for depth in range(len(self.autoencoders))
        ]
        stages = [*pretraining, Stage("lstm", self.lstm_share), Stage("fine_tuning", self.fine_tuning_share)]
        return [stage for stage in stages if stage.epoch_share]

    @property
    def unused_arguments(self) -> tuple[str, ...]:
        of_pretraining = () if self.pretrains else ("masking", "sparsity", "sparsity_weight")
        return (*of_pretraining, "pretraining_share", "lstm_share") if self.past_pretraining else of_pretraining

    def encode(self, scaled: Tensor, depth: int | None = None) -> Tensor:
        codes = scaled.flatten(0, -2)  # as a matrix, on which a sigmoid can work in place
        for autoencoder in list(self.autoencoders)[:depth]:
            codes = autoencoder(codes)
        codes = codes.unflatten(0, scaled.shape[:-1])
        # Only fine-tuning reaches back into the autoencoders that are done.
        return codes.detach() if self.stage_plan and self.stage.name != "fine_tuning" else codes

    def stage_parameters(self) -> Iterable[nn.Parameter]:
        if not self.stage.supervised:
            return self.autoencoders[self.stage_number].parameters()
        trained = ("lstm.", "head.") if self.stage.name == "lstm" else ("lstm.", "head.", ".encoder.")
        return [parameter for name, parameter in self.named_parameters() if any(part in name for part in trained)]

    def stage_loss(self, batch: Batch) -> Tensor:
        if self.stage.supervised:
            return super().stage_loss(batch)
        autoencoder = self.autoencoders[self.stage_number]
        assert isinstance(autoencoder, SparseDenoisingAutoencoder)
        x = self.encode(self.scale(batch.features), self.stage_number)
        error, divergence = autoencoder.losses(x, batch.present, self.sparsity)
        return error + self.sparsity_weight * divergence
