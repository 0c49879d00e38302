import tracemalloc
from types import SimpleNamespace

import numpy as np

from doa_dl.features.columns import Columns
from doa_dl.runs.analysis import feature_points


def test_thinning_a_large_cohort_frees_the_rows_that_it_leaves_out(monkeypatch):
    columns, time_s = [f"feature{number}" for number in range(46)], np.arange(3000.0)
    cases = [SimpleNamespace(name=f"p{number}") for number in range(60)]
    monkeypatch.setattr(feature_points, "_MAX_DRAWN_POINTS", 1000)
    monkeypatch.setattr(feature_points, "feature_points", lambda *_: (time_s, time_s % 100, np.ones((3000, 46))))
    tracemalloc.start()
    drawn = feature_points.features_to_draw(
        SimpleNamespace(pipeline=SimpleNamespace(columns=Columns(columns, (), (), False))), cases
    )
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert drawn.index.get_level_values("recording").nunique() == len(cases)
    assert peak_bytes < len(cases) * 3000 * 46 * 8 / 4
