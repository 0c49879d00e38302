"""The model that a fit starts from: a new one, or one with the weights of `init_from`."""

import hashlib
from dataclasses import replace

from doa_dl.cohorts.card import TrainingCard
from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.locations import model_path
from doa_dl.models.base import IndexModel
from doa_dl.models.gradient import GradientModel
from doa_dl.settings.composition import compose
from doa_dl.settings.method import Method
from doa_dl.settings.run import Fit, Settings

_HEAD = "state_classes."
# Their defaults have changed from release to release. A checkpoint of format 3 has only the first.
_SHAPING_DOA_NET = ("hidden_size", "baseline", "marks_suppression", "waking_chance")


def fitted_to_parent(settings: Settings) -> Settings:
    """The settings, with those that the weights of `init_from` decide, and a hash of those weights.

    They expect the parent's amplifier, unless they name another. And a doa_net keeps its parent's design, so that
    `experiment=doa_net` can fine-tune any doa_net. Likewise a network goes on without the `at_most_own_rate` or the
    `noise_from` that its checkpoint lacks.
    """
    if settings.fit.init_from is None:
        return settings
    path = model_path(settings.fit.init_from)
    parent = IndexModel.load_from_checkpoint(path).stored_method
    if settings.method.leaves_amplifier_open:
        settings = settings.with_method(settings.method.with_amplifier(parent.amplifier))
    if settings.method.model_name == parent.model_name == "doa_net":
        is_earlier_design = "early_s" not in parent.model
        settings = _as_the_parent(settings, parent) if is_earlier_design else _shaped_as_the_parent(settings, parent)
    method = settings.method
    if "at_most_own_rate" not in parent.preprocess:
        kept = {key: value for key, value in method.preprocess.items() if key != "at_most_own_rate"}
        method = replace(method, preprocess=kept)
    denoiser = (parent.features.get("denoisers") or {}).get("non_local_means")
    if denoiser and "noise_from" not in denoiser:
        earlier = {key: parent.features.get(key) for key in ("denoisers", "smoothing")}
        method = replace(method, features={**method.features, **earlier})
    return settings.with_method(method).changed(init_from_sha256=hashlib.sha256(path.read_bytes()).hexdigest())


def _shaped_as_the_parent(settings: Settings, parent: Method) -> Settings:
    """Give a doa_net the layers of its parent, where the run leaves them as `experiment=doa_net` has them."""
    usual, model = compose(["experiment=doa_net"]).method.model, dict(settings.method.model)
    for key in _SHAPING_DOA_NET:
        if model.get(key) == usual[key]:
            del model[key]
            model |= {key: parent.model[key]} if key in parent.model else {}
    return settings.changed(model=model)


def _as_the_parent(settings: Settings, parent: Method) -> Settings:
    """Where the run has what `experiment=doa_net` gives, the parent's own setting takes its place."""
    usual, inherited, fitted = compose(["experiment=doa_net"]).record, parent.plain(), {}
    if isinstance(inherited["model"].get("loss"), dict):  # a checkpoint may run no code
        inherited["model"] = {key: value for key, value in inherited["model"].items() if key != "loss"}
    for group in ("preprocess", "features", "model", "faults"):
        given = settings.record[group]
        own = {key: value for key, value in given.items() if usual[group].get(key, ...) != value}
        fitted[group] = given if group == "faults" and own else inherited.get(group, {}) | own
    return settings.changed(**fitted)


def starting_model(fit: Fit) -> IndexModel:
    """A new model, with the weights, scaling and card of `init_from` if that is set."""
    model = IndexModel.from_settings(fit.recipe.method)
    if fit.init_from is None:
        return model
    path = model_path(fit.init_from)
    parent = IndexModel.load_from_checkpoint(path)
    with prefix_errors(path):
        advice = "leave out experiment, preprocess, features and model, and they are taken from it"
        if not (isinstance(model, GradientModel) and isinstance(parent, GradientModel)):
            raise UserError("only networks can be fine-tuned")
        other = parent.stored_method.other_inputs_than(model.stored_method)
        require(not other, f"has other {other} settings than this run: {advice}")
        own, weights = model.state_dict(), parent.state_dict()
        # The states' head is new if the parent has none, and left behind if this model has none.
        weights = {name: own[name] for name in own if name.startswith(_HEAD)} | {
            name: weights[name] for name in weights if name in own or not name.startswith(_HEAD)
        }
        try:
            model.load_state_dict(weights)
        except RuntimeError as error:
            raise UserError(f"its weights do not fit this run's model: {advice}") from error
    model.card, model.scaled_for, model.past_pretraining = parent.card, parent.scaled_for, parent.past_pretraining
    model.past_unsupervised = parent.past_unsupervised
    return model


def keep_share_of_start(fit: Fit, tuned: IndexModel) -> None:
    """Mix the weights of `init_from` back into the model that was `tuned` from them, by `init_share`.

    A few patients otherwise pull the weights away from all that the many before them taught.
    """
    if fit.init_from is None:
        return
    parent = IndexModel.load_from_checkpoint(fit.init_from)
    is_same_task = (
        isinstance(parent, GradientModel) and parent.past_pretraining and parent.scaled_for == tuned.scaled_for
    )
    if not is_same_task:
        return
    share = default_share(parent.card, tuned.card) if fit.init_share is None else fit.init_share
    tuned.mix_with(parent.state_dict(), share)
    tuned.findings["init_share"] = round(share, 3)


def default_share(parent: TrainingCard, tuned: TrainingCard) -> float:
    """Return the share of all patients that the `parent` was trained on. Simulated ones weigh nothing beside real."""
    if parent.get("simulated") and not tuned.get("simulated"):
        return 0.0
    n_earlier = parent.get("patients", 0) + ((parent.get("fine_tuned_from") or {}).get("patients") or 0)
    return n_earlier / (n_earlier + tuned["patients"])
