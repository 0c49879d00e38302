"""Reproduce the tables of docs/evidence.md: each paper's literal form, and why some figures stay lower.

    python -m scripts.paper_gaps DATA_DIR [TABLE...] [--out DIR] [--jobs N]

The table `noise_floor` reads the Kyoto cases from the folder `kyoto` beside DATA_DIR.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.recordings import Recording, Track, read_recording
from doa_dl.runs import evaluate
from doa_dl.settings.composition import compose
from scripts.ntuh_tables import FOUR_FOLDS, Tables, heading, main, mean, row
from tests.devices import KYOTO_SFREQ, kyoto_eeg

BIS_DELAY_S = 25


class Gaps(Tables):
    def spectral_entropy(self) -> None:
        older = [f"features.denoisers.non_local_means.{one}" for one in ("noise_from=steps", "patch_radius=3")]
        choices = {
            "`spectral_entropy_paper`": ["experiment=spectral_entropy_paper"],
            "a band's part of the whole entropy": ["experiment=spectral_entropy", "features.smoothing.name=mean"],
            "and the median of the blocks: `spectral_entropy`": ["experiment=spectral_entropy"],
            "the same with no denoiser": ["experiment=spectral_entropy", "features.denoisers=null"],
            "the same with noise from the steps": [
                "experiment=spectral_entropy",
                *older,
                "features.denoisers.non_local_means.search_radius=16",
            ],
            "the same with a network": ["experiment=spectral_entropy", "model=rectifier_network"],
        }
        heading("form", "r", "MAE")
        for place, (title, choice) in enumerate(choices.items()):
            row(title, *(mean(self.run(f"gap-entropy{place}", *choice)["summary"], key) for key in ("r", "mae")))

    def noise_floor(self) -> None:
        """The usual entropy of the βγ band against a model-labelled estimate, with NTUH's floor added or not."""
        pipeline = FeaturePipeline.of(compose(["experiment=spectral_entropy_paper"]).method)
        column, rng = pipeline.columns.index("se_amplitude_beta_gamma"), np.random.default_rng(0)
        heading("EEG", "mean r")
        for title, floor_db in {"as recorded": -np.inf, "with white noise at -14 dB": -14}.items():
            found = []
            for path in sorted((self.data.parent / "kyoto").glob("*EME30min.tsv")):
                eeg_uv = kyoto_eeg(path)
                eeg_uv = eeg_uv + rng.normal(0, np.sqrt(10 ** (floor_db / 10) * KYOTO_SFREQ / 2), len(eeg_uv))
                series = pipeline.extract(Recording(eeg_uv, KYOTO_SFREQ))
                estimates = pd.read_csv(path.with_name(f"{path.stem}_estimates.csv")).query("time_s >= 60")
                entropy = pd.Series(series.values[:, column], series.time_s)
                found.append(entropy.corr(estimates.set_index("time_s")["openeeg"]))
            row(title, f"{np.mean(found):.2f}")

    def ar_wknn(self) -> None:
        memory = "+features.smoothing={name:mean,rows:15}"
        choices = {
            "`ar_wknn_paper`, upsampled to 256 Hz": ["experiment=ar_wknn_paper"],
            "`ar_wknn`, at 125 Hz": ["experiment=ar_wknn"],
            f"with BIS moved {BIS_DELAY_S} s earlier": ["experiment=ar_wknn", f"data.label_offset_s=-{BIS_DELAY_S}"],
            "with the features averaged over 30 s": ["experiment=ar_wknn", memory],
        }
        heading("form", "r by patient", "accuracy on a random fifth")
        for place, (title, choice) in enumerate(choices.items()):
            by_patient = self.run(f"gap-knn{place}", *choice)["summary"]
            leaky = self.run(f"gap-knn{place}-leaky", *choice, "cv=leaky_epochs")["summary"]
            row(title, mean(by_patient, "r"), mean(leaky, "vote_accuracy"))
        dense = {path.stem: _labelled_each_second(read_recording(path)) for path in self.data.glob("case*.mat")}
        settings = ["experiment=ar_wknn", "cv=leaky_epochs"]
        together = self.run("gap-knn-dense", *settings, recordings=dense)["summary"]
        row("with a label for every window", "", mean(together, "vote_accuracy"))
        alone = [self.run(f"gap-knn-{name}", *settings, recordings={name: dense[name]}) for name in dense]
        accuracy = np.mean([run["summary"]["vote_accuracy"]["mean"] for run in alone])
        row("and a model for each patient alone", "", f"{accuracy:.1%}")

    def raw_eeg_ann(self) -> None:
        heading("form", "MAE on its training patients", "on new patients", "a constant on those points")
        for name in ("raw_eeg_ann_paper", "raw_eeg_ann"):
            run, seen = self.run(name, f"experiment={name}"), self.out / f"{name}-seen"
            if not (seen / "metrics.json").exists():
                evaluate(self.out / name, [*self.shared[:3], "report_traces=0", f"output_dir={seen}"])
            summaries = self.run(seen.name)["summary"], run["summary"], run["constant"]
            row(f"`{name}`", *(mean(summary, "mae") for summary in summaries))

    def offline_smoothing(self) -> None:
        heading("form", "MAE", "Pk")
        for name in ("sdae_lstm_paper", "sdae_lstm"):
            summary = self.run(f"{name}-four-folds-seed0", f"experiment={name}", *FOUR_FOLDS)["summary"]
            row(f"`{name}`", mean(summary, "mae"), mean(summary, "pk"))


def _labelled_each_second(recording: Recording) -> Recording:
    """Each BIS value holds until the next, so that neighbouring windows overlap as the paper's do."""
    bis = recording.tracks["bis"]
    return replace(recording, tracks={"bis": Track((bis.time_s[:, None] + np.arange(5)).ravel(), bis.values.repeat(5))})


if __name__ == "__main__":
    main(Gaps, ["spectral_entropy", "noise_floor", "ar_wknn", "raw_eeg_ann", "offline_smoothing"], __doc__)
