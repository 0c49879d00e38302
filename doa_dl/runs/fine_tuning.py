"""`init_from` by itself: the experiment that fine-tunes whatever method the checkpoint holds."""

import json
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore

from doa_dl.cohorts.card import TrainingCard
from doa_dl.errors import UserError, first_line, prefix_errors, require, warn
from doa_dl.locations import model_path
from doa_dl.plain import Plain
from doa_dl.settings.composition import compose, has_config, key_of
from doa_dl.settings.method import Method

_INHERITED = "of_init_from"
_GROUPS = ("preprocess", "features", "model")
_SLOWER = 3  # than the learning rate that trained the weights


def with_method_of_parent(overrides: Sequence[str], sweeping: bool = False) -> list[str]:
    """The overrides, with that experiment in front if they give `init_from` and name no method of their own."""
    given = {key_of(override): override.partition("=")[2] for override in overrides}
    parent = given.get("init_from", "null")
    if parent == "null" or given.get("experiment", "fine_tune") != "fine_tune":
        return list(overrides)
    others = [override for override in overrides if key_of(override) != "experiment"]
    # A sweep has one method, that of its first model.
    first = f"init_from={parent.split(',')[0] if sweeping else parent}"
    path = model_path(str(compose([first]).fit.init_from))
    with prefix_errors(path):
        _offer_experiment(path, any(key.startswith("model.loss") for key in given))
    return [f"experiment={_INHERITED}", *others]


def _offer_experiment(path: Path, has_loss: bool) -> None:
    """As config groups, so that the user's other overrides apply on top as they do to any experiment."""
    from doa_dl.models.checkpoint_format import read_checkpoint

    require(
        path.suffix.lower() != ".onnx", "is exported, and cannot be trained: give its checkpoint or its run's folder"
    )
    content = read_checkpoint(path)
    try:
        card, groups = content["card"], {group: dict(content["settings"][group]) for group in _GROUPS}
        method = Method.of(content["settings"])
        if isinstance(groups["model"].get("loss"), dict):
            del groups["model"]["loss"]
            if not has_loss:
                warn(f"{path}: has a loss of its own, and may run no code: give model.loss again to keep it")
        # After pretraining alone, the run that follows is the first with a label, and trains as a new model does.
        if "learning_rate" in groups["model"] and not (_was_fine_tuned(card) or method.pretrains_alone):
            groups["model"]["learning_rate"] = float(f"{groups['model']['learning_rate'] / _SLOWER:.6g}")
        recipe = card.get("recipe") or _recipe_of(str(card.get("name")))
        experiment = {section: recipe[section] for section in ("loader", "augment")}
        groups["faults"] = dict(card.get("recipe", {}).get("faults", {}))
    except (KeyError, TypeError) as error:
        raise UserError(f"the checkpoint is incomplete ({first_line(error)})") from error
    name = card.get("name", "") if method.pretrains_alone else "fine_tune"
    epochs = compose([f"experiment={name}"] * has_config("experiment", name)).fit.trainer["max_epochs"]
    experiment |= {
        "name": name,
        "trainer": {"max_epochs": epochs},
        "states": method.states,
        "data": method.plain().get("data", {}),
    }
    require("${" not in json.dumps([groups, experiment]), "its settings hold an interpolation, which is never resolved")
    store = ConfigStore.instance()
    for group, settings in groups.items():
        store.store(_INHERITED, settings, group)
    defaults = [{f"override /{group}": _INHERITED} for group in groups]
    store.store(_INHERITED, {"defaults": defaults, **experiment}, "experiment", package="_global_")


def _was_fine_tuned(card: TrainingCard) -> bool:
    """If so, its learning rate is already the slower one."""
    return bool(parent := card.get("fine_tuned_from")) and not (parent or {}).get("pretrained_alone")


def _recipe_of(name: str) -> Plain:
    """For a checkpoint that does not say how it was trained: as the experiment that it is named after."""
    return compose([f"experiment={name}"] * has_config("experiment", name)).fit.recipe.drawing()
