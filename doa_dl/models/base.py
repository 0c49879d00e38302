"""What every model provides, and its place in a Lightning Trainer."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from lightning import Callback, LightningModule
from torch import Tensor

from doa_dl.callbacks import MakeLabels, PatientPk
from doa_dl.callbacks.finding import callbacks_of
from doa_dl.cohorts.card import TrainingCard, training_card
from doa_dl.data.batches import Batch, WholeRecording
from doa_dl.data.datamodule import EegDataModule, data_of
from doa_dl.errors import UserError, first_line, prefix_errors, require, warn
from doa_dl.features.columns import Columns
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import build_label
from doa_dl.locations import model_path
from doa_dl.metrics.states import PROBABILITIES
from doa_dl.models.checkpoint_format import description, read_checkpoint
from doa_dl.models.contract import check_causal
from doa_dl.models.inference import State, index_table, run_through
from doa_dl.models.preparing import fit_scaling, ranked_columns, require_fitting_data
from doa_dl.models.stages import Stage
from doa_dl.models.state_classes import StateClasses
from doa_dl.pkpd.covariates import MEAN_AND_SD
from doa_dl.plain import Plain
from doa_dl.plugins.building import construct, find_part
from doa_dl.plugins.parts import Part
from doa_dl.plugins.provenance import require_plugins
from doa_dl.preprocess.outputs import own_outputs
from doa_dl.settings.composition import compose
from doa_dl.settings.method import Method
from doa_dl.tensors import without_fast_attention

OUTLIER_SDS = 6.0
_MAX_RANKED = 64
_SCALING_VALUES = 10_000_000


class IndexModel(LightningModule, Part):
    """Base of every model: a causal map from a series of features to an index. It carries its own scaling.

    Subclass `GradientModel`, `WaveformModel` or `ClassicalModel`, and make one with `for_data`. On any Trainer, with
    an `EegDataModule`, `fit` runs all of its stages, `test` logs the scores of `PatientPk`, and `predict` gives a
    table for each recording. Every command opens the checkpoints that the Trainer writes.

    Args:
        columns: The name of each covariate and feature.
        is_bis: Whether the label lies on the scale of BIS.
        inputs: The features that it reads, of every channel, beside any covariates. By default, all.
        select_best: Or only so many of those, ranked by R² on the training patients.

    Attributes:
        name: What settings and checkpoints call it.
        input_size: How many columns it reads.
        outputs: `("index",)`, and any of `lower`, `upper`, `vote`, `early_index`, `suppression_ratio`
            and `suppressed` that it gives too. Any other name is an output of its own, which reaches `predict`, a
            monitor and the ONNX file as `estimate` gives it, without the label's scale or limits.
        exportable: False if it has no ONNX form.
        card: What it was trained on.

    Example:
        >>> from doa_dl.models import IndexModel
        >>> model = IndexModel.load_from_checkpoint("pretrained")
        >>> model.name, model.outputs[:3], model.card["patients"]
        ('doa_net', ('index', 'lower', 'upper'), 36)
    """

    part_kind = "model"
    exportable: ClassVar[bool] = True
    outputs: tuple[str, ...] = ("index",)
    trains_on_crops: ClassVar[bool] = False
    span_s: float | None = None  # if set, it is scored on a sliding span of this length
    can_decline = False  # if so, `forward` gives one more column: 1 for unfamiliar, and 2 for uncertain
    feature_mean: Tensor
    feature_sd: Tensor
    label_mean: Tensor
    label_sd: Tensor
    chosen: Tensor

    def __init__(
        self, columns: Sequence[str], is_bis: bool, inputs: Sequence[str] | None = None, select_best: int | None = None
    ) -> None:
        super().__init__()
        self.columns, self.is_bis, self.select_best = Columns.of(columns), is_bis, select_best
        unknown = [name for name in inputs or () if not self.columns.places(name)]
        require(
            not unknown, f"model.inputs has {', '.join(map(str, unknown))}; the features are {', '.join(columns[:60])}"
        )
        # The covariates are always read, and come first.
        count = len(self.columns.covariates)
        listed = [place for name in inputs or () for place in self.columns.places(name)] or range(len(columns))
        self.candidates = [*range(count), *(place for place in listed if place >= count)]
        self.input_size = len(self.candidates) if select_best is None else count + select_best
        require(
            count < self.input_size <= len(self.candidates),
            f"model.select_best must be from 1 to {len(self.candidates) - count}",
        )
        self.state_classes: StateClasses | None = None
        self.findings: Plain = {}  # what the fit found that is worth reporting
        self.register_buffer("chosen", torch.tensor(self.candidates[: self.input_size]))
        self.register_buffer("feature_mean", torch.zeros(len(columns)))
        self.register_buffer("feature_sd", torch.ones(len(columns)))
        for place, name in enumerate(self.columns.covariates):
            self.feature_mean[place], self.feature_sd[place] = MEAN_AND_SD[name]
        self.register_buffer("label_mean", torch.zeros(()))
        self.register_buffer("label_sd", torch.ones(()))
        self._stored_method: Method | None = None
        self.card: TrainingCard = {}
        self.fit_cautions: list[str] = []  # what limits the scores of its last fit
        self._built_for_evaluation: list[str] = []  # the parts that its author put in that mode
        self.scaled_for: str | None = None  # the title of the label, once the scalings are fitted

    @property
    def stored_method(self) -> Method:
        """The settings of the whole pipeline."""
        if self._stored_method is None:
            raise UserError(f"make the model with {type(self).__name__}.for_data(data), so that it can be stored")
        return self._stored_method

    @property
    def stored_settings(self) -> Plain:
        """The same as plain data. Empty for a model that was made by hand."""
        return self._stored_method.plain() if self._stored_method else {}

    @classmethod
    def from_settings(cls, config: Method | Mapping[str, Any]) -> Self:
        """The untrained model that the `preprocess`, `features`, `model` and `label` sections of `config` describe."""
        method = Method.of((config if isinstance(config, Method) else Method.of(config)).plain())
        arguments = dict(method.model)
        name = arguments.pop("name", None)
        kind = cls if vars(cls).get("name") == name is not None else find_part(IndexModel, name)
        require(issubclass(kind, cls), f"holds a {kind.__name__}, and no {cls.__name__}")
        require(
            not {"columns", "is_bis"} & set(arguments),
            "model.columns and model.is_bis cannot be set",
        )
        shapes = {"columns": FeaturePipeline.of(method).columns, "is_bis": build_label(method.label).has_states}
        model: Any = construct(kind, arguments | shapes, f"model {name}")
        model._stored_method = method
        model._built_for_evaluation = [name for name, part in model.named_modules() if not part.training]
        if method.states:
            model.learn_states()
        model.save_hyperparameters(method.model)
        return model

    @classmethod
    def for_data(cls, data: EegDataModule, **settings: Any) -> Self:
        """Make an untrained model that fits a DataModule's features and label.

        Args:
            data: It is not read yet. The scaling is fitted on its training patients when a fit begins.
            **settings: Arguments of the class, such as `hidden_size=32`. The others are those of `doa-dl train`.

        Returns:
            The model, with weights drawn from torch's generator.
        """
        require("name" in vars(cls), f"{cls.__name__} is a base class: call for_data on a model such as SdaeLstm")
        method, defaults = data.recipe.method, data.recipe.method.model
        if method.model_name != cls.name:
            defaults = {} if cls.plugin_code else compose([f"model={cls.name}"]).method.model
        return cls.from_settings(replace(method, model={**defaults, **settings, "name": cls.name}))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: str | torch.device | None = None, **settings: Any
    ) -> Self:
        """Open a checkpoint of a Trainer or of `doa-dl train`. It runs no code of the file's choice.

        Args:
            checkpoint_path: The file, a run's folder, or `"pretrained"`.
            map_location: The device. By default, the CPU.
            **settings: Arguments of the class to change, such as `learning_rate` for fine-tuning.

        Returns:
            The model, in evaluation mode. Fitting it again keeps its scaling, and runs its last stage alone.

        Raises:
            UserError: If the file is damaged, holds another model, or needs a plugin that is not loaded.
        """
        path, strict = model_path(checkpoint_path), settings.pop("strict", None) is not False
        settings.pop("weights_only", None)  # Lightning's own argument. Nothing else is ever unpickled here
        with prefix_errors(path):
            content = read_checkpoint(path)
            try:
                require_plugins(content["card"].get("plugins", []))
                stored = Method.of(content["settings"])
                with torch.random.fork_rng(devices=[]):  # building draws weights; a caller's seed must not notice
                    model = cls.from_settings(replace(stored, model={**stored.model, **settings}))
                model.distrust_stored_code(settings)
                require(model.columns == content["columns"], "its features are not those that it lists")
                model.load_state_dict(content["state_dict"], strict=strict)
                model.on_load_checkpoint(dict(content))
            except (KeyError, TypeError, RuntimeError) as error:
                raise UserError(
                    f"the checkpoint is incomplete, or does not fit its model ({first_line(error)})"
                ) from error
        return model.to(map_location or "cpu").eval()

    def distrust_stored_code(self, given: Collection[str]) -> None:
        """Never import what a checkpoint's settings name, except for the arguments that were `given` again."""

    def back_to_training_mode(self) -> None:
        """Undo `eval`, in which a checkpoint is opened. A part that is frozen, or was built so, stays in it."""
        if self.training:
            return
        self.train()
        for name, part in self.named_modules():
            weights = list(part.parameters())
            is_frozen = weights and not any(weight.requires_grad for weight in weights)
            if is_frozen or name in self._built_for_evaluation:
                part.eval()

    @property
    def parameter_count(self) -> int:
        """How many numbers its fit sets, beside the scaling."""
        return sum(weights.numel() for weights in self.parameters())

    @property
    def unused_arguments(self) -> tuple[str, ...]:
        """Those of its arguments that its next fit has no use for. A run warns if they are set."""
        return ()

    def learn_states(self) -> None:
        """Give it the probabilities of the four states. The setting `states` does this."""
        raise UserError(f"model={self.name} is no network, so it cannot learn states as classes: try model=svc")

    @property
    def reported(self) -> tuple[str, ...]:
        """What `predict` gives: its `outputs`, and any probabilities of the states."""
        return (*self.outputs, *(PROBABILITIES if self.state_classes else ()))

    def report(self, outputs: Tensor) -> tuple[Tensor, Tensor | None]:
        """From the `outputs` of `forward` to the values that are `reported`, and whether it declines, if it can."""
        outputs, declined = (outputs[..., :-1], outputs[..., -1]) if self.can_decline else (outputs, None)
        return torch.cat(
            [outputs, self.state_classes(outputs[..., :1])], -1
        ) if self.state_classes else outputs, declined

    def first_state(self, batch_size: int) -> State:
        """What `forward` starts `batch_size` sequences from."""
        return self.initial_state(batch_size)

    def estimate(self, scaled: Tensor, state: State) -> tuple[Tensor, State]:
        """The network itself. A row's output may depend on that row, on earlier ones and on `state`, and on no other.

        Args:
            scaled: Standardised features, `(batch, rows, input_size)`, oldest first.
            state: What `initial_state` gave, or what the call on the rows before returned.

        Returns:
            The standardised label as `(batch, rows, outputs)`, and the state after the last row.
        """
        raise NotImplementedError

    def initial_state(self, batch_size: int) -> State:
        """The memory of `batch_size` sequences before their first row: float tensors of fixed shapes, or none."""
        return ()

    def stages(self) -> list[Stage]:
        """The parts of a fit, in order. By default there is one."""
        return [Stage("fit", 1.0)]

    @property
    def pretrains(self) -> bool:
        """Whether its next fit has a stage that can learn from unlabelled EEG."""
        return False

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Read the index.

        Args:
            features: `(batch, rows, columns)` in the features' own units, oldest first.
            state: What the call on the rows before returned. None starts afresh.

        Returns:
            `(batch, rows, outputs)` in the label's unit, and the next state.
        """
        state = self.initial_state(len(features)) if state is None else state
        with without_fast_attention() if self.plugin_code else nullcontext():
            result = self.estimate(self.scale(features), state)
        require(isinstance(result, tuple) and len(result) == 2, "`estimate` must return its outputs and its state")
        outputs = result[0] * self.label_sd + self.label_mean
        is_own = own_outputs(self.outputs) + [False] * self.can_decline
        if any(is_own) and len(is_own) == outputs.shape[-1]:  # `check_causal` explains a wrong shape
            outputs = torch.where(outputs.new_tensor(is_own, dtype=torch.bool), result[0], outputs)
        return outputs, result[1]

    def scale(self, features: Tensor) -> Tensor:
        """The chosen columns of `features`, standardised and kept within 6 SDs."""
        scaled = (features - self.feature_mean).div_(self.feature_sd).clamp(-OUTLIER_SDS, OUTLIER_SDS)
        reads_all = self.select_best is None and self.candidates == list(range(len(self.columns)))
        return scaled if reads_all else scaled.index_select(-1, self.chosen)

    def prepare(self, data: EegDataModule) -> None:
        """Fit all that needs no gradient, on the training patients of `data`. Trained weights keep their scaling."""
        features, target, patients = data.training_rows(_SCALING_VALUES // len(self.columns))
        first = len(self.columns.covariates)  # they have a fixed scale
        has_label = not data.recipe.method.pretrains_alone
        require(has_label or self.select_best is None, "model.select_best ranks by the label, and label=none has none")
        if self.scaled_for is None:
            fit_scaling(features[:, first:], self.feature_mean[first:], self.feature_sd[first:])
        if has_label and self.scaled_for != data.label.title:
            fit_scaling(target, self.label_mean, self.label_sd)
        if not has_label or (self.select_best is None and len(self.columns.features) > _MAX_RANKED):
            return

        ranking = ranked_columns(features, target, patients, first)
        if self.select_best and self.scaled_for is None:
            best = [place for place in ranking if place in self.candidates]
            self.chosen[first:] = torch.tensor(best[: self.select_best])
        self.findings["ranking"] = [{"feature": self.columns[place], **scores} for place, scores in ranking.items()]
        self.findings["inputs"] = [self.columns[place] for place in self.chosen[first:].tolist()]

    def mix_with(self, earlier: Mapping[str, Tensor], share: float) -> None:
        """Move each weight this `share` of the way back to its value in an `earlier` state of the same model."""
        mixed = self.state_dict()
        for name, weight in mixed.items():
            if weight.is_floating_point() and name in earlier:
                mixed[name] = torch.lerp(weight, earlier[name].to(weight), share)
        self.load_state_dict(mixed)

    def configure_callbacks(self) -> list[Callback]:
        return [kind() for kind in (MakeLabels, PatientPk) if not callbacks_of(self.trainer, kind)]

    def setup(self, stage: str) -> None:
        data = data_of(self.trainer)
        require_fitting_data(self, data, stage)
        if stage == "fit":
            self.begin_fit(data)

    def begin_fit(self, data: EegDataModule) -> None:
        """All that comes before the first step on `data`: `prepare`, and the card. A Trainer calls this."""
        unlabelled = data.unlabelled if self.pretrains else []
        if data.unlabelled and not unlabelled:
            warn(f"{self.name} has no unsupervised stage left, so it does not read the unlabelled recordings")
        self.fit_cautions = []
        self.prepare(data)
        self.scaled_for = data.label.title
        self._stored_method = replace(data.recipe.method, model=self.stored_method.model)
        seen = [*data.cases_of(data.fold.train, data.fold.validation), *unlabelled]
        self.card = training_card(data.recipe, seen, self.card)
        if data.recipe.method.model_name != self.name:
            self.card["name"] = self.name
        if self.plugin_code:
            check_causal(self)

    @torch.compiler.disable  # each recording has a length of its own
    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return run_through(self, batch.features)[..., 0]

    @torch.compiler.disable
    def test_step(self, batch: WholeRecording, batch_idx: int) -> dict[str, Any]:
        limits = build_label(self.stored_method.label).limits
        return index_table(self, batch.series, data_of(self.trainer).reset_after_s, limits)

    @torch.compiler.disable
    def predict_step(self, batch: WholeRecording, batch_idx: int) -> pd.DataFrame:
        return pd.DataFrame(self.test_step(batch, batch_idx)).assign(
            patient=batch.case.patient, recording=batch.case.name
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= description(self.stored_method, self.columns, self.card)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.card, self.scaled_for = checkpoint["card"], build_label(checkpoint["settings"]["label"]).title
