"""The longest time for which a light reference was read as anaesthesia."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_dl.metrics.timing import missed_waking
from doa_dl.runs.analysis.leads import worst_emergence
from doa_dl.runs.finished import Run
from tests.helpers import QUICK


def trace(recording, light_s, missed_s, blank_s=(0, 0), repeat=0):
    """Ten minutes with a value every 5 s. Each argument is a span, or a list of them."""
    time_s = np.arange(5.0, 605, 5)

    def within(spans):
        return np.any([(time_s > start) & (time_s <= stop) for start, stop in np.atleast_2d(spans)], axis=0)

    reference = np.where(within(light_s), 85, 40)
    columns = {"reference": reference, "index": np.where(within(missed_s), 60, reference), "fresh": 1 - within(blank_s)}
    return pd.DataFrame(
        {"patient": f"of {recording}", "recording": recording, "repeat": repeat, "time_s": time_s, **columns}
    )


def test_the_worst_is_one_stretch_of_any_repeat_and_a_blank_is_no_miss():
    points = [
        trace("twice", [(0, 100), (400, 600)], [(0, 40), (400, 445)]),
        trace("blank", (300, 600), (300, 400), blank_s=(320, 390)),
        trace("never light", (0, 0), (0, 600)),
        trace("wavering", [(300, 330), (360, 600)], [(300, 380), (500, 510)], repeat=1),
    ]
    worst = worst_emergence(pd.concat(points))
    assert (worst.recording, worst.repeat, worst.missed_s, worst.start_s, worst.end_s) == ("wavering", 1, 60, 305, 600)
    assert worst.missed_s_by_recording == {"wavering": 60, "twice": 45, "blank": 30}
    assert worst_emergence(points[2]) is None


@given(
    st.lists(st.tuples(st.integers(0, 100), st.integers(0, 100)), min_size=2, max_size=80), st.sampled_from([1, 5, 60])
)
def test_the_stretches_hold_every_miss_once(pairs, step_s):
    index, reference = np.transpose(pairs)
    stretches = missed_waking(step_s * np.arange(len(pairs)), index, reference)
    assert sum(missed_s for *_, missed_s in stretches) == step_s * sum(bis >= 70 and read <= 60 for read, bis in pairs)


@pytest.mark.painted
def test_a_run_prints_it_and_draws_it_even_without_traces(cli, tmp_path):
    _, output, _ = cli("train", *QUICK, "experiment=constant", "label=bis", f"output_dir={tmp_path}/run")
    worst = Run.open(tmp_path / "run").metrics["worst_emergence"]
    assert worst["missed_s"] > 30  # a constant misses every waking
    assert f"for {worst['missed_s']:.0f} s BIS was 70 or more" in output
    assert "around the worst emergence" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
