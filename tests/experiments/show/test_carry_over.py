"""The table of schedulers across workloads, from rankings whose answer is known."""

import pandas as pd

from experiments.analysis.ranking import COLUMNS
from experiments.show.carry_over import workloads_grid


def ranking(**ratios):
    rows = [
        dict.fromkeys(COLUMNS, "")
        | {"workload": workload, "scheduler": scheduler, "threads": 2, "ratio": ratio}
        | {"low": ratio / 1.02, "high": ratio * 1.02}
        | {"verdict": "best" if ratio == 1 else "slower" if ratio > 1.1 else "undecided"}
        for workload, pair in ratios.items()
        for scheduler, ratio in zip(("threads", "dask"), pair, strict=True)
    ]
    return pd.DataFrame(rows, columns=list(COLUMNS))


def test_a_change_of_places_counts_only_beyond_the_intervals():
    grid = workloads_grid(ranking(fft=(1, 2), tree=(1.5, 1)))
    assert "not carry over: threads beats dask on fft and loses to it on tree" in grid.note
    assert grid.frame().values.tolist() == [["threads", 1, 1.5], ["dask", 2, 1]]
    assert workloads_grid(ranking(fft=(1, 2), tree=(1.03, 1))).note.startswith("No two")
    assert "every workload: threads." in workloads_grid(ranking(fft=(1, 2), tree=(1, 3))).note


def test_one_workload_or_one_sweep_gives_no_table():
    for ratios in ({}, {"fft": (1, 2)}, {"fft:width=2": (1, 2), "fft:width=4": (1, 2)}):
        assert not workloads_grid(ranking(**ratios)).rows
