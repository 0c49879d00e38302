"""A trained model with its whole pipeline."""

import io
from pathlib import Path

import pandas as pd
import torch

from doa_dl.errors import UserError, prefix_errors, warn
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.files import write_bytes
from doa_dl.labels.base import LabelDescription, build_label
from doa_dl.models.base import IndexModel
from doa_dl.models.checkpoint_format import description
from doa_dl.models.gradient import GradientModel
from doa_dl.models.inference import index_table
from doa_dl.pkpd.covariates import model_inputs
from doa_dl.preprocess.series import FeatureSeries
from doa_dl.recordings.montage import read_by
from doa_dl.recordings.recording import Recording


class TrainedModel:
    """Everything between a recording and its index. `load_model` gives one for a checkpoint.

    Args:
        network: The model, which carries the settings of its pipeline.

    Attributes:
        card: What it was trained on, and how it scored.
    """

    def __init__(self, network: IndexModel) -> None:
        self.network, self.method, self.card = network, network.stored_method, network.card
        self.pipeline, self.label = FeaturePipeline.of(self.method), build_label(self.method.label)
        self.settings = self.method.plain()
        self.outputs, self.label_description = network.reported, LabelDescription.of(self.label)

    @classmethod
    def load(cls, path: Path) -> "TrainedModel":
        network = IndexModel.load_from_checkpoint(path)
        if isinstance(network, GradientModel) and not network.stage.supervised:
            raise UserError(
                f"{path}: was saved during pretraining ({network.stage.name}), before any index was learnt: "
                "train on from it with init_from"
            )
        if isinstance(network, GradientModel) and not network.past_pretraining:
            warn(f"{path}: was saved before its last stage of training had begun, so it is no finished model")
        return cls(network)

    def predict(self, recording: Recording) -> pd.DataFrame:
        """Read the index of a whole recording, causally.

        Args:
            recording: At any rate that the features allow, with the channels and covariates that the model reads.

        Returns:
            One row a step: `time_s` (the end of the newest data used), `index` in the label's unit, `quality` from 0
            to 1, any further outputs, and `status`. The index is NaN unless the status is `ok`. A one-channel model
            that is given several reads the first that is usable, which the column `channel` names.
        """
        with prefix_errors(recording.source):
            covariates = model_inputs(recording.covariates, self.method.covariates)
        table = read_by(
            lambda own: self.read(self.pipeline.extract(own).behind(covariates)), recording, self.method.channels
        )
        self.pipeline.warn_of_mismatch(recording.amplifier, recording.sfreq)
        return table

    def read(self, series: FeatureSeries) -> pd.DataFrame:
        """`predict`, for features that are already there."""
        return pd.DataFrame(index_table(self.network.eval(), series, self.pipeline.reset_after_s, self.label.limits))

    def save(self, path: Path) -> None:
        weights = {name: tensor.cpu() for name, tensor in self.network.state_dict().items()}
        buffer = io.BytesIO()
        torch.save(description(self.method, self.pipeline.columns, self.card) | {"state_dict": weights}, buffer)
        write_bytes(path, buffer.getvalue())
