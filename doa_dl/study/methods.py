"""A paragraph for a paper, with the settings that were used."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from doa_dl import __version__
from doa_dl.labels.base import LabelDescription
from doa_dl.metrics.significance import RESAMPLES
from doa_dl.preprocess.spectra import SEGMENT_S
from doa_dl.recordings.formats import ntuh
from doa_dl.report.formatting import counted
from doa_dl.report.papers import citations
from doa_dl.study import measures
from doa_dl.study.predicting import model_sha256
from doa_dl.study.reading import IndexReader

if TYPE_CHECKING:
    from doa_dl.study.summarising import Study

_AWAKE_ADULTS = "Zyma et al. (2019), Electroencephalograms during mental arithmetic task performance, Data 4:14."
_ARTEFACTS = (
    "Moody and Mark (2001), The impact of the MIT-BIH Arrhythmia Database, IEEE Eng Med Biol 20(3):45.",
    "Moody, Muldrow and Mark (1984), A noise stress test for arrhythmia detectors, Computers in Cardiology 11:381.",
)


def _literal(text: object) -> str:
    """A user's text, so that Markdown shows it as it is."""
    return (
        re.sub(r"([\\`*_\[\]#|!~$])", r"\\\1", " ".join(str(text).split())).replace("&", "&amp;").replace("<", "&lt;")
    )


def _listed(values: Iterable[object]) -> str:
    return " or ".join(dict.fromkeys(f"{one:g}" if isinstance(one, float) else _literal(one) for one in values))


def methods_text(
    study: "Study", reader: IndexReader, label: LabelDescription, ends: tuple[object, object], by: str | None
) -> str:
    cases, card, method = study.cases, reader.model.card, reader.model.method
    start, stop = (
        f"its {own}" if one is None else _literal(one) + " s" * bool(re.fullmatch(r"[\d.]+", str(one)))
        for one, own in zip(ends, ("start", "end"), strict=True)
    )
    bands = ", ".join(f"{name} {low:g}-{high:g} Hz" for name, (low, high) in measures.BANDS_HZ.items())
    quantity = "an index that imitates BIS" if label.has_states else f"an estimate of {_literal(label.title)}"
    rates_itself, blank = "suppressed" in reader.model.outputs, cases["blank_minutes"].sum()
    sentences = [
        f"We analysed {counted(len(cases), 'recording')} of {counted(cases['patient'].nunique(), 'patient')}",
        f"with doa_dl {__version__}, which is research software and not a medical device.",
        *[f"{counted(len(study.problems), 'further recording')} could not be used."] * bool(study.problems),
        f"The EEG was channel {_listed(cases['channel'])} at {_listed(cases['sfreq_hz'])} Hz",
        f"(amplifier: {_listed(cases['amplifier'])}), and each recording was summed up from {start} to {stop}.",
        f"The model {_literal(card.get('name', method.model['name']))} (SHA-256 {model_sha256(reader.name)[:12]})",
        f"gave {quantity} every {method.features['step_s']} s.",
        *["It was trained on simulated data, so it says nothing about a patient."] * bool(card.get("simulated")),
        f"Time without an index ({blank:.1f} of {blank + cases['usable_minutes'].sum():.1f} minutes)",
        "was counted as blank, and in no range.",
        f"A second counted as suppressed if {'that' if rates_itself else 'doa_dl’s pretrained'} model marked it so.",
        "The model learnt this from simulated episodes, and has no threshold of amplitude.",
        f"Spectra were taken by Welch’s method (half-overlapping {SEGMENT_S} s Hann segments) in each",
        f"{measures.EPOCH_S} s epoch of the unfiltered signal that was sound and that the model took for EEG.",
        f"Band powers ({bands}; in dB of 1 µV²) and the 95% spectral edge (of 0.5-47 Hz, or up to half the rate)",
        "are medians over them,",
        "the edge without those that were mostly suppressed.",
        "The alpha peak is that of the median spectrum at {}-{} Hz.".format(*measures.ALPHA_PEAK_HZ),
        *["Recorded BIS was left out where it had a quality index under 50."] * ("bis_mean" in cases),
    ]
    cited = ["Welch (1967), IEEE Trans Audio Electroacoust 15:70.", *citations(method)]
    cited += [ntuh.CREDIT, _AWAKE_ADULTS, *_ARTEFACTS] * (reader.name == "pretrained" or not rates_itself)
    if study.groups is not None:
        sentences += [
            f"Groups ({_literal(by)}) were compared with the patient as the unit, by the difference of their medians",
            f"with a 95% percentile interval from {RESAMPLES} resamples of patients, and by the two-sided",
            f"{_listed(study.groups['test'])} test with Holm’s correction over",
            f"{counted(study.groups['p'].notna().sum(), 'test')}.",
        ]
        cited.append("Holm (1979), Scand J Stat 6:65.")
    return "\n".join(["# Methods", "", " ".join(sentences), "", "## To cite", "", *(f"- {one}" for one in cited), ""])
