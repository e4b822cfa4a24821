"""A directory resumes with the runs that it recorded, whatever a suite has come to stand for."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
from runtimes import require

from experiments.store import resuming
from experiments.suites.file import read_suite
from experiments.suites.plan import make_plan
from schedulers import registry
from schedulers.machine.topology import Cpu, Topology

# The hash of each shipped suite's configurations, as version 1.0 planned them on two cores.
FIRST_RELEASE = {
    "blocks": "91b5b504ffb6",
    "demo": "a6abd998b0a6",
    "numa": "7b5bf361b741",
    "paper": "47dc7d395730",
    "quick": "0a4eda3139b5",
    "scaling": "b83d709089fa",
}
SEVEN = (
    "serial",
    "threads",
    "numba_prange",
    "dask",
    "multiprocessing",
    "work_stealing",
    "distributed",
)
TWO_CORES = Topology((Cpu(0, 0, 0, 0), Cpu(0, 0, 1, 1)), {}, {0: 0})


def identifiers(plan):
    return sorted({entry.configuration.identifier for entry in plan.entries})


def record(plan):
    """Leave the directory `old` as it is after one run of this plan."""
    Path("old").mkdir()
    suite = {"name": plan.suite.name, "configurations": " ".join(identifiers(plan))}
    Path("old/suite.json").write_text(json.dumps({"version": 1, "suites": [suite]}))
    row = f"M,serial,1,ok,{identifiers(plan)[0]}"
    Path("old/runs.csv").write_text(f"matrix,scheduler,threads,status,configuration\n{row}\n")
    return identifiers(plan)


def with_seven_schedulers(suite):
    """The plan that version 1.0 made."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "names", lambda: list(SEVEN))
        return make_plan(suite, TWO_CORES, nearest=True)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    require("numba_prange")
    monkeypatch.setattr(resuming, "topology_for", lambda out: TWO_CORES)


@pytest.mark.parametrize("name", FIRST_RELEASE)
def test_every_suite_of_the_first_release_resumes(name, capsys):
    """If this fails after a change to a shipped suite, copy its old text to suites/v1/."""
    kept = resuming.SHIPPED / "v1" / f"{name}.toml"
    recorded = record(with_seven_schedulers(read_suite(kept if kept.exists() else name)))
    assert hashlib.sha256(" ".join(recorded).encode()).hexdigest()[:12] == FIRST_RELEASE[name]
    assert identifiers(resuming.plan_for(read_suite(name), "old")) == recorded
    assert "old resumes with" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["demo", "numa", "paper", "quick", "scaling"])
def test_an_unpinned_suite_of_the_second_release_resumes_on_several_nodes(name, monkeypatch):
    nodes = Topology((Cpu(0, 0, 0, 0), Cpu(1, 1, 1, 1)), {}, {0: 0, 1: 0})
    monkeypatch.setattr(resuming, "topology_for", lambda out: nodes)
    kept = resuming.SHIPPED / "v2" / f"{name}.toml"
    suite = read_suite(kept if kept.exists() else name)
    for table in suite.tables.values():
        table.pop("numa_options", None)
    recorded = record(make_plan(suite, nodes))
    assert identifiers(resuming.plan_for(read_suite(name), "old")) == recorded


def test_only_the_schedulers_that_a_word_has_gained_are_left_out(capsys):
    keys = {"matrices": ["F4-kat6-mat3"], "schedulers": ["all"], "threads": [2]}
    recorded = record(with_seven_schedulers(read_suite(keys)))

    def planned(extend=False, **changes):
        return identifiers(resuming.plan_for(read_suite(keys, changes), "old", extend))

    assert planned() == recorded
    added = sorted(registry.BUILT_IN.keys() - SEVEN)
    assert f"which do not include {', '.join(added)}; --extend" in capsys.readouterr().err
    assert len(planned(extend=True)) == len(recorded) + len(added)
    assert len(planned(schedulers=["all", "starpu"])) > len(recorded)  # and so is refused
    assert not set(planned(threads=[4])) >= set(recorded)
    assert not capsys.readouterr().err


def test_the_flags_apply_to_an_earlier_edition_too():
    flags = {"matrices": ["F4-kat6-mat3"]}
    recorded = record(with_seven_schedulers(read_suite(resuming.SHIPPED / "v1/numa.toml", flags)))
    assert identifiers(resuming.plan_for(read_suite("numa", flags), "old")) == recorded


def test_a_directory_keeps_the_matrices_that_it_paired_with_the_papers_rows(capsys):
    shutil.copytree(Path(__file__).parents[2] / "release/v1/paired", "old")
    keys = {"matrices": ["paper:F4-kat13-mat2"], "schedulers": ["serial"], "variant": "v0.2"}

    def planned(out, extend=False, **changes):
        plan = resuming.plan_for(read_suite(keys | changes), out, extend)
        return [(subject.source, subject.paper) for subject in plan.subjects.values()]

    assert planned("old") == [("F4-kat13-mat4", ["F4-kat13-mat2"])]
    assert "paired with the paper's rows by their size" in capsys.readouterr().err
    assert planned("old", matrices=["F4-kat13-mat4"]) == [("F4-kat13-mat4", ["F4-kat13-mat2"])]
    assert planned("new") == planned("old", True) == [("paper:F4-kat13-mat2", ["F4-kat13-mat2"])]
    assert planned("new", matrices=["F4-kat13-mat4"]) == [("F4-kat13-mat4", [])]
