"""A cohort: which recordings there are, and whose they are. Nothing is read until it is needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from doa_dl.errors import require
from doa_dl.recordings.amplifier import amplifier_of
from doa_dl.recordings.montage import selected
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Recording

Recordings = Mapping[str, Recording | Sequence[Recording]]  # in memory, by patient


@dataclass(frozen=True)
class Entry:
    """`key`, where there is one, gives a digest that stands for what `load` would give, and is quicker to get.

    Both must be picklable, so that a worker process can call them.
    """

    name: str
    patient: str
    load: Callable[[], Recording]
    site: str | None = None
    key: Callable[[], str | None] | None = None
    labelled: bool = True  # False if it is only for pretraining, whatever labels it has
    covariates: Mapping[str, str] = field(default_factory=dict, repr=False)  # as its table writes them

    def recording(self) -> Recording:
        """With the covariates that its cohort lists."""
        loaded = self.load()
        return replace(loaded, covariates={**loaded.covariates, **self.covariates}) if self.covariates else loaded


@dataclass(frozen=True)
class Cohort:
    name: str
    entries: list[Entry]
    credit: str = ""
    unused: tuple[str, ...] = ()  # the files of its folder, and the columns of its tables, that nothing reads


def cohort_of(recordings: Recordings) -> Cohort:
    """A cohort from recordings in memory, keyed by patient."""
    entries = []
    for patient, given in recordings.items():
        several = [given] if isinstance(given, Recording) else list(given)
        for number, recording in enumerate(several, start=1):
            name = f"{patient}#{number}" if len(several) > 1 else str(patient)
            entries.append(Entry(name, str(patient), partial(replace, recording, source=name)))
    require(entries, "no recordings were given")
    return Cohort("the given recordings", entries)


def with_unlabelled(cohort: Cohort, further: Cohort) -> Cohort:
    """Add recordings that are only for pretraining. A patient of one name in both is one patient."""
    added = [replace(entry, name=f"unlabelled/{entry.name}", labelled=False) for entry in further.entries]
    return replace(cohort, entries=[*cohort.entries, *added], unused=cohort.unused + further.unused)


def as_if_read(cohort: Cohort, options: ReadOptions) -> Cohort:
    """Apply `data.amplifier` and `data.channels` to recordings that no reader makes."""
    return replace(
        cohort, entries=[replace(entry, load=partial(_load, entry.load, options)) for entry in cohort.entries]
    )


def _load(load: Callable[[], Recording], options: ReadOptions) -> Recording:
    recording = selected(load(), options.channels) if options.channels else load()
    return recording if options.amplifier is None else replace(recording, amplifier=amplifier_of(options.amplifier))
