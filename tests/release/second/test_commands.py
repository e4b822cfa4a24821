"""A user's scripts, with the commands, flags and `--json` keys that the second release added."""

import json
from pathlib import Path

import pytest

NAME, RANK = "paper:F4-kat6-step3", 148
SUITE_FLAGS = (
    f"--matrix {NAME} --scheduler threads --threads half,cpus,node,two-nodes --precision 0.1 "
    "--margin 0.1 --disturbance inf --path packed,narrow --memory 20GiB"
)


def test_reduce(command):
    flags = "--path packed --memory 20GiB --input-format gbm --json"
    line = f"gbla reduce cache/v1/paper-F4-kat6-step3.p65521.gbm {flags}"
    report = json.loads(command(line).out)
    expected = {"rank": RANK, "path": "packed", "input_format": "gbm", "input_member": None}
    assert (expected | {"passes": 1, "shares_rows": True}).items() <= report.items()
    assert report["windows"] >= 1 and "memory" in report


def test_the_other_commands(command):
    Path("rows.txt").write_text("2 3\n1 2 3\n2 4 6\n")
    flags = "--prime 7 --input-format dense --memory 20GiB"
    figures = json.loads(command(f"gbla info rows.txt {flags} --json").out)
    expected = {"input_format": "dense", "input_member": None, "on_demand": False, "nonzeros": 6}
    assert expected.items() <= figures.items()
    command(f"gbla convert rows.txt m.gbm {flags}")
    command(f"gbla spy rows.txt m.svg {flags}")
    command("gbla generate paper:F4-kat5-step2 --exact --path sparse --memory 20GiB -o k.gbm")
    command("gbla groebner kat5 --path narrow --memory 20GiB -q -o basis")
    assert all(Path(name).stat().st_size for name in ("m.gbm", "m.svg", "k.gbm", "basis"))


def test_machine(command):
    survey = json.loads(command("gbla-bench machine --json").out)
    keys = "cpus cores fast_cores cpu_nodes nodes memory_nodes processor vector_features"
    assert {*keys.split(), "memory_gib", "available_gib", "warnings"} <= survey.keys()
    assert {"cpus", "cores", "memory_gib", "distances"} <= survey["nodes"][0].keys()
    assert {"scheduler", "options", "available"} <= survey["runtimes"][0].keys()
    keys = "products_per_second bandwidth_one_core bandwidth_all_cores bandwidth_between_nodes"
    assert {*keys.split(), "cores", "taken", "other_load"} <= survey["measurements"].keys()


@pytest.mark.skipif(not Path("/sys/devices/system/cpu").exists(), reason="there is no sysfs")
def test_another_machine_can_be_named(command):
    assert json.loads(command("gbla-bench machine --root / --json").out)["measurements"] is None
    assert "Nothing was run" in command("gbla-bench run quick --dry-run --root /").out


@pytest.mark.parametrize("rest", ["granularity", "paper --table runtimes", "quick --precision"])
def test_the_shipped_suites(command, rest):
    assert "Nothing was run" in command(f"gbla-bench run {rest} --dry-run").out


@pytest.mark.parametrize("name", ["run", "simulate"])
def test_the_flags_of_the_slow_commands_are_accepted(command, name):
    """Each gets past its flags and its inputs, and is stopped only by its results directory."""
    Path("a-file").touch()
    error = command(f"gbla-bench {name} {SUITE_FLAGS} --out a-file", 2).err
    assert "a-file" in error and "usage" not in error
