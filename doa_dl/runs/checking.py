"""Building once all that a run builds, so that a wrong setting shows before any recording is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from doa_dl.cohorts.card import TrainingCard
from doa_dl.data.cases import Case
from doa_dl.data.folds import Fold
from doa_dl.errors import require, warn
from doa_dl.models.gradient import GradientModel
from doa_dl.plugins.provenance import sources_for_workers
from doa_dl.recordings.artefacts import read_artefacts, sha256_of
from doa_dl.settings.run import Settings
from doa_dl.training.devices import Hardware, hardware_of, on_working_hardware
from doa_dl.training.jobs import FoldJob
from doa_dl.training.stack.choice import stack_size
from doa_dl.training.start import fitted_to_parent, starting_model
from doa_dl.training.tools import check_fit_settings, sets_its_own_rate


@dataclass(frozen=True)
class Checked:
    """Settings that fit this machine and the weights of `init_from`, and what follows from them."""

    settings: Settings
    hardware: Hardware
    plugins: list[str]  # what another process must load
    parent_card: TrainingCard  # empty without `init_from`
    stack: int | str | None
    is_network: bool
    unused_of_model: tuple[str, ...]  # the keys of its arguments that this fit has no use for

    def job(self, cases: Sequence[Case], fold: Fold, run_dir: Path) -> FoldJob:
        fit, scoring = self.settings.fit, self.settings.scoring.scoring
        return FoldJob(fit, cases, fold, run_dir, scoring, self.hardware.ranks, self.hardware.backend, self.plugins)


def check(settings: Settings) -> Checked:
    settings = fitted_to_parent(settings)
    if settings.launcher.is_local:
        settings = settings.changed(trainer=on_working_hardware(settings.fit.trainer))
    network = starting_model(settings.fit)
    check_fit_settings(settings.fit, network, settings.cv)
    if isinstance(network, GradientModel) and network.has_own_loss:
        network.penalty.load()
    require(
        network.pretrains or not (settings.data.unlabelled or settings.data.unlabelled_path),
        f"model={network.name} has no unsupervised stage to run here, so it cannot use unlabelled recordings. "
        "Train experiment=sdae_lstm afresh, or leave them out with data.skip_bad=true",
    )
    if settings.method.pretrains_alone:
        require(
            network.pretrains, f"label=none runs a model's unsupervised stages, and this {network.name} has none to run"
        )
        require(
            settings.cv.name == "none",
            f"label=none leaves nothing to test, so it takes cv=none, not cv={settings.cv.name}",
        )
        for key, value in (
            ("search.grid", settings.variants),
            ("monitors", settings.scoring.monitors),
            ("tracking.register_as", settings.tracking.register_as),
        ):
            require(not value, f"label=none learns no index, so it has no use for {key}")
    settings = _with_artefacts_checked(_as_far_as_faults_teach(settings, network.is_bis), network.is_bis)
    hardware = hardware_of(settings.fit.trainer, settings.launcher, isinstance(network, GradientModel))
    plugins = sources_for_workers(settings.plugins, settings.method.parts)
    unused = [f"model.{name}" for name in network.unused_arguments]
    if isinstance(network, GradientModel) and sets_its_own_rate(settings.fit):
        unused.append("model.learning_rate")
    stack = stack_size(settings, network, hardware.ranks)
    return Checked(settings, hardware, plugins, network.card, stack, network.trains_on_crops, tuple(unused))


def _as_far_as_faults_teach(settings: Settings, is_bis: bool) -> Settings:
    """`faults=doa_net` admits low rates and quiet suppression. A run that switches their families off does not."""
    faults = settings.fit.recipe.faults
    if not settings.record["faults"] or settings.fit.init_from:
        return settings
    preprocess = dict(settings.method.preprocess)
    if not (faults and faults.filter):
        preprocess.pop("lowest_sfreq", None)
    if not (faults and faults.suppression and is_bis):
        preprocess.pop("flat_uv", None)
    return settings.changed(preprocess=preprocess)


def _with_artefacts_checked(settings: Settings, is_bis: bool) -> Settings:
    """Read any `faults.artefacts`, and add a hash of them, so that a run is not resumed with others."""
    faults = settings.fit.recipe.faults
    if not faults.artefacts:
        return settings
    require(faults, "faults.artefacts is set, but no crop gets a fault: add faults=broad")
    found = read_artefacts(faults.artefacts, faults.artefacts_sfreq)
    unused = {family: f"faults.{family} is 0" for family in found if not getattr(faults, family)}
    if "muscle" in found and not is_bis:
        unused["muscle"] = "muscle is added only against BIS"
    why = f"{faults.artefacts}: {', and '.join(unused.values())}"
    require(len(unused) < len(found), f"{why}, so none of its artefacts would be used")
    if unused:
        warn(f"{why}, so those artefacts are not added")
    counts = {family: len(artefacts) for family, artefacts in found.items()}
    return settings.changed(artefacts_found=counts, artefacts_sha256=sha256_of(found))
