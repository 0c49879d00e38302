"""Whether a run's fits are stacked. That changes their speed, and their noise as another seed would."""

from lightning import LightningModule
from lightning.pytorch.core.hooks import CheckpointHooks, DataHooks, ModelHooks
from torch.optim import AdamW

from doa_dl.errors import warn
from doa_dl.models.base import IndexModel
from doa_dl.models.doa_net.muon import Muon
from doa_dl.models.gradient import GradientModel
from doa_dl.models.lstm import Lstm
from doa_dl.models.optimization import Optimization
from doa_dl.models.sdae_lstm import SdaeLstm
from doa_dl.settings.run import Settings
from doa_dl.training.targets import optimization_of

AUTO = "auto"
# What a Trainer calls on a model by itself, and a stack would not.
_HOOKS = {
    *(name for kind in (ModelHooks, DataHooks, CheckpointHooks) for name in vars(kind) if not name.startswith("_")),
    *(name for name in vars(LightningModule) if name.startswith(("configure_", "optimizer_", "lr_scheduler_"))),
    "training_step",
    "backward",
} - {"on_fit_end", "on_load_checkpoint"}


def _obstacle(settings: Settings, network: IndexModel, ranks: int) -> str | None:
    """What the members of a stack could not each have for themselves."""
    if not isinstance(network, GradientModel):
        return f"{network.name} is not trained by gradients"
    if own := sorted(name for name in _HOOKS if getattr(type(network), name) is not getattr(GradientModel, name)):
        return f"{network.name} has its own {own[0]}"
    if not network.automatic_optimization:
        return f"{network.name} makes its optimiser's steps itself"
    fit, cv, trainer = settings.fit, settings.cv, settings.fit.trainer
    unfit = {
        "label=none": fit.recipe.method.pretrains_alone,
        "a model.loss of your own": network.has_own_loss,
        "callbacks": any(fit.callbacks.values()),
        "an optimizer or a scheduler": optimization_of(fit) != Optimization()
        or network.default_optimizer not in (AdamW, Muon),
        "cv.validation_share": cv.validation_share,
        "cv=leaky_epochs": cv.name == "leaky_epochs",
        "several trainer.devices": ranks > 1,
        "trainer.precision": str(trainer.get("precision")) not in ("32", "32-true", "None"),
        "trainer.gradient_clip_algorithm": trainer.get("gradient_clip_algorithm") == "value",
        "trainer.max_time": trainer.get("max_time"),  # it is that of one fit
        "trainer.enable_checkpointing": trainer.get("enable_checkpointing"),
    }
    given = [name for name, value in unfit.items() if value]
    return f"a stack cannot be combined with {', '.join(given)}" if given else None


def _is_known_to_pay(settings: Settings, network: IndexModel) -> bool:
    is_plain = not (settings.fit.recipe.faults or settings.method.states or network.select_best)
    return type(network) in (Lstm, SdaeLstm) and is_plain and settings.launcher.is_local


def stack_size(settings: Settings, network: IndexModel, ranks: int) -> int | str | None:
    """The setting `stack`, or None if it does not apply. `auto` takes only the stack that is known to be faster."""
    wanted = settings.stack
    if wanted is None or (wanted == AUTO and not _is_known_to_pay(settings, network)):
        return None
    if obstacle := _obstacle(settings, network, ranks):
        if wanted != AUTO:
            warn(f"the folds are fitted one by one, since {obstacle}")
        return None
    return wanted
