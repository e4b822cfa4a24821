"""The reduction as a workload."""

import numpy as np
import pytest

import gbla
from experiments.configuration import SETTING_COLUMNS
from experiments.store.schemas import PHASES
from experiments.suites.file import read_suite
from experiments.suites.plan import make_plan
from experiments.workloads.reduction.workload import Reduction, corner
from gbla import choices
from gbla.settings import SETTINGS
from schedulers import create


def test_the_results_have_a_column_for_each_setting_and_phase():
    declared = [(key, (setting.kind, setting.default)) for key, setting in SETTINGS.items()]
    assert list(SETTING_COLUMNS.items()) == declared
    assert tuple(choices.PHASES) == PHASES


def test_both_ways_to_ask_for_a_reduction_give_the_same_configurations():
    def planned(**keys):
        return [e.configuration.identifier for e in make_plan(read_suite(None, keys)).entries]

    written = "reduction:matrix=paper:F4-kat13-mat2,variant=v0.1,lines=1,4,prime=32003"
    keys = {"matrices": "paper:F4-kat13-mat2", "variant": "v0.1", "lines": [1, 4], "prime": 32003}
    assert planned(workloads=written) == planned(**keys)


def test_verifying_a_result_finds_a_missing_row(small):
    workload = Reduction(str(small[0]))
    workload.load()
    workload.run(create("serial"))
    assert workload.verify() == ""
    part = gbla.load(small[0]).to_scipy()[:20]
    workload._result = gbla.echelon(gbla.Matrix.from_scipy(part, 65521))
    assert "outside the span" in workload.verify()


def test_a_wrong_result_gets_no_digest_of_an_earlier_run(small):
    workload = Reduction(str(small[0]))
    workload.load()
    workload.run(create("serial"))
    right = workload.digest()
    assert right == workload.digest() == "d-" + gbla.echelon(gbla.load(small[0])).digest()[:16]
    changed = gbla.load(small[0]).to_scipy()
    changed.data[-1] += 1
    workload._result = gbla.echelon(gbla.Matrix.from_scipy(changed, 65521))
    assert workload.digest() != right


def test_warming_up_leaves_a_large_matrix_unmade(small, monkeypatch):
    monkeypatch.setattr("experiments.workloads.reduction.workload._CORNER", 30)
    whole = gbla.load(small[0])
    on_demand = whole.select(np.arange(whole.shape[0]))
    part = corner(on_demand)
    assert not on_demand.in_memory and part.digest() == corner(whole).digest()
    assert part.to_scipy().toarray().any(axis=0).all()


def test_the_forecast_counts_a_copy_for_each_node():
    facts = {"rows": 9000, "columns": 10000, "nonzeros": 10**7, "known_pivots": 8000}
    one, four = (Reduction("m").forecast(facts, copies) for copies in (1, 4))
    assert four.least_memory == pytest.approx(5 * one.least_memory) and one.seconds == four.seconds
