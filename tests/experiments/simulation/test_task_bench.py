"""The profile cori-haswell against Task Bench's times on 32 cores."""

import pytest

from experiments.cli.main import main
from experiments.simulation import task_bench
from schedulers import Machine

ROWS = task_bench.read_rows()
MACHINE = Machine.load(task_bench.PROFILE)


def test_the_shipped_costs_give_the_times_that_they_were_fitted_to():
    rows = task_bench.with_errors(ROWS[ROWS["calibrates"]].iloc[::2], MACHINE)
    assert rows["error"].abs().median() < 0.02 and rows["error"].abs().max() < 0.12


def test_only_the_stencil_without_imbalance_calibrates(monkeypatch):
    seen = []

    def fit(model, observations, guesses, complete):
        seen.extend(one.seconds for one in observations)
        return complete(guesses)

    monkeypatch.setattr(task_bench, "fit", fit)
    rows = ROWS.assign(steps=2)
    task_bench.calibrate(rows)
    stencil = rows.query("pattern == 'stencil' and imbalance == 0")
    assert len(seen) == 34 and sorted(seen) == sorted(stencil["seconds"])


def test_the_command_checks_other_rows(capsys):
    rows = ROWS[~ROWS["calibrates"] & (ROWS["task_us"] > 5)].iloc[::9]
    rows.to_csv("rows.csv", index=False)
    assert main(["simulate", "--check", "task-bench", "--rows", "rows.csv"]) == 0
    errors = task_bench.with_errors(rows[rows["task_us"] >= 10], MACHINE)["error"]
    assert f"{errors.abs().median():.1%} at the median" in capsys.readouterr().out
    with pytest.raises(ValueError, match="no costs for openmp-intel"):
        task_bench.with_errors(ROWS, Machine("bare", 1, 32, 1, 1, 1, 1, 1, 1))
