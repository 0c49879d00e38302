"""The model that a fit starts from: a new one, or one with the weights of `init_from`."""

from collections.abc import Mapping
from typing import Any

from doa_dl.data.cases import with_model_amplifier
from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.locations import model_path
from doa_dl.models.base import IndexModel
from doa_dl.models.checkpoint_format import shaping
from doa_dl.models.gradient import GradientModel
from doa_dl.recordings.amplifier import amplifier_of
from doa_dl.settings.composition import compose


def fitted_to_parent(config: dict[str, Any]) -> dict[str, Any]:
    """The settings, with those that the weights of `init_from` decide.

    They expect the parent's amplifier, unless they name another. And a doa_net of the earlier design
    stays one, so that `experiment=doa_net` can fine-tune any doa_net. Likewise
    a network goes on without the `at_most_own_rate` or the `noise_from` that its checkpoint lacks.
    """
    if config["init_from"] is None:
        return config
    parent = IndexModel.load_from_checkpoint(str(config["init_from"]))
    if config["preprocess"].get("amplifier") is None:
        config = with_model_amplifier(config, amplifier_of(parent.stored_settings["preprocess"].get("amplifier")))
    inherited = parent.stored_settings
    if config["model"]["name"] == inherited["model"]["name"] == "doa_net" and "early_s" not in inherited["model"]:
        config = _of_the_earlier_design(config, inherited)
    if "at_most_own_rate" not in inherited["preprocess"]:
        config = config | {
            "preprocess": {key: value for key, value in config["preprocess"].items() if key != "at_most_own_rate"}
        }
    denoiser = (inherited["features"].get("denoisers") or {}).get("non_local_means")
    if denoiser and "noise_from" not in denoiser:
        config = config | {
            "features": config["features"] | {key: inherited["features"].get(key) for key in ("denoisers", "smoothing")}
        }
    return config


def _of_the_earlier_design(config: dict[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Where the run has what `experiment=doa_net` gives, the parent's own setting takes its place."""
    usual, fitted = compose(["experiment=doa_net"]), dict(config)
    for section in ("preprocess", "features", "model", "faults"):
        own = {key: value for key, value in config[section].items() if usual[section].get(key, ...) != value}
        fitted[section] = config[section] if section == "faults" and own else inherited.get(section, {}) | own
    return fitted


def starting_model(config: Mapping[str, Any]) -> IndexModel:
    """A new model, with the weights, scaling and card of `init_from` if that is set."""
    model = IndexModel.from_settings(config)
    if config["init_from"] is None:
        return model
    path = model_path(str(config["init_from"]))
    parent = IndexModel.load_from_checkpoint(path)
    with prefix_errors(path):
        advice = "leave out experiment, preprocess, features and model, and they are taken from it"
        if not (isinstance(model, GradientModel) and isinstance(parent, GradientModel)):
            raise UserError("only networks can be fine-tuned")
        for section in ("preprocess", "features"):
            require(
                shaping(parent.stored_settings[section]) == shaping(model.stored_settings[section]),
                f"has other {section} settings than this run: {advice}",
            )
        try:
            model.load_state_dict(parent.state_dict())
        except RuntimeError as error:
            raise UserError(f"its weights do not fit this run's model: {advice}") from error
    model.card, model.scaled_for, model.past_pretraining = parent.card, parent.scaled_for, parent.past_pretraining
    return model
