"""A user's scripts that give every command, flag and `--json` key of the first release."""

import json
import re
import sys
from pathlib import Path

import pytest

import gbla

NAME, RANK = "F4-kat6-mat3", 158
SIZE = {"rows": 173, "columns": 214, "nonzeros": 2996, "prime": 65521}
# The flags that `reduce`, `generate`, `groebner` and `gbla-bench peers` share, but for two.
RUN_FLAGS = (
    "--order new --variant v0.1 --elimination blocked --lines 4 --field uint16 --block-size 32 "
    "--task-size 2 --cut-for 8 --seed 1 --verify --scheduler threads --threads 2 "
    "--pinning compact --placement first-touch --option pinning=compact --prime 65521"
)
# The flags that `gbla-bench run`, `simulate` and `overhead` share, and those of the first two.
SCHEDULER_FLAGS = (
    "--scheduler numba_prange,threads --threads 1,cores,powers --repeat 2 --pinning none,compact "
    "--placement first-touch --option schedule=static,dynamic -q --quiet"
)
SUITE_FLAGS = (
    f"{SCHEDULER_FLAGS} --matrix {NAME} --prime 65521 --budget 9 --timeout 9 --repeat-within 9 "
    "--trace --no-trace --order new --elimination blocked --field uint16 --block-size 64,128 "
    "--task-size 1 --cut-for 2 --reduced --seed 1 --table main --only F4-* --retry --no-report"
)


def test_reduce(command):
    flags = f"{RUN_FLAGS} --reduced --trace t.json --output out --format sms --json"
    report = json.loads(command(f"gbla reduce {NAME} {flags}").out)
    expected = SIZE | {"rank": RANK, "known_pivots": 147, "d_rank": 11, "d_rows": 26}
    expected |= {"d_columns": 67, "order": "new", "variant": "v0.1", "elimination": "blocked"}
    expected |= {"lines": 4, "field": "uint16", "block_size": 32, "task_size": 2, "cut_for": 8}
    expected |= {"reduced": True, "probabilistic": False, "seed": 1, "verified": True}
    expected |= {"scheduler": "threads", "threads": 2, "pinning": "compact"}
    assert (expected | {"placement": "first-touch"}).items() <= report.items()
    assert {"tasks", "multiply_adds", "denied", "worker_cpus", "worker_nodes"} <= report.keys()
    assert "page_nodes" in report and isinstance(report["notes"], list)
    assert report["kind"] in ("measured", "oversubscribed")
    phases = [report["phases"][name] for name in ("splice", "reduce", "eliminate", "reconstruct")]
    assert sum(phases) == pytest.approx(report["seconds"])
    assert {"load", "compile", "start"} <= report["setup"].keys()
    reduced = gbla.echelon(gbla.load(NAME), reduced=True).matrix
    assert gbla.load("out", 65521).digest() == reduced.digest()
    assert json.loads(Path("t.json").read_text())["traceEvents"]

    assert "combinations" in json.loads(command(f"gbla reduce {NAME} --probabilistic --json").out)
    report = json.loads(command(f"gbla reduce {NAME} --variant v0.2 --json").out)
    assert {"lock_waits", "waiting_peak"} <= report.keys()
    assert re.search(rf"^rank +{RANK}\b", command(f"gbla reduce {NAME} -o out.gbm").out, re.M)
    assert "absent.gbm" in command("gbla reduce absent.gbm", code=2).err


def test_convert_info_and_spy(command):
    command(f"gbla convert {NAME} m.sms.gz")
    command("gbla convert m.sms.gz plain --prime 65521 --format f1")
    assert gbla.load("plain").digest() == gbla.load(NAME).digest()
    assert command("gbla convert plain - --format mtx").out.startswith("%%MatrixMarket")

    figures = json.loads(command("gbla info m.sms.gz --prime 65521 --json").out)
    assert (SIZE | {"known_pivots": 147, "empty_rows": 0}).items() <= figures.items()
    assert figures["bytes"] > 0 and figures["density"] == pytest.approx(2996 / 173 / 214)
    parts = [figures["parts"][name] for name in "ABCD"]
    shapes = [(147, 147), (147, 67), (26, 147), (26, 67)]
    assert [(part["rows"], part["columns"]) for part in parts] == shapes
    assert sum(part["nonzeros"] for part in parts) == 2996
    assert parts[3]["density"] == pytest.approx(0.301377727)
    assert "147" in command("gbla info plain").out

    command("gbla spy m.sms.gz m.png --prime 65521")
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")


def test_generate_and_cache(command, folder):
    command(f"gbla generate F4-kat5-mat2 --output first --format gbm {RUN_FLAGS}")
    command("gbla generate F4-kat5-mat3 -o second.f1 --probabilistic")
    assert gbla.load("first").digest() == gbla.load("F4-kat5-mat2").digest()
    assert "F4-kat12-mat9" in command("gbla generate --list").out

    assert Path(command("gbla cache path").out.strip()) == folder / "cache"
    command("gbla cache clear F4-kat5-mat2")
    listed = command("gbla cache list").out
    assert "F4-kat5-mat2" not in listed and "F4-kat5-mat3" in listed and NAME in listed
    assert command("gbla cache").out == listed
    command("gbla cache move elsewhere")
    assert list(Path("elsewhere").rglob(f"{NAME}.*")) and not list(Path("cache").rglob("*.gbm"))
    command("gbla cache clear")


def test_groebner(command):
    Path("circle.ms").write_text("x, y  # variables\n0\nx^2 + y**2 - 1,\nx*y - 1/4\n")
    basis = command("gbla groebner circle.ms --prime 7 -q --probabilistic").out
    assert basis.endswith("[1*x^1*y^1+5,\n1*x^2+1*y^2+6,\n1*y^3+2*x^1+6*y^1]:\n")
    flags = f"{RUN_FLAGS} --json --quiet --output basis --save-matrices steps"
    summary = json.loads(command(f"gbla groebner kat6 {flags}").out)
    assert {"size": 41, "prime": 65521, "probabilistic": False}.items() <= summary.items()
    assert summary["steps"] == len(list(Path("steps").iterdir()))
    assert 0 < summary["linear_algebra_seconds"] < summary["seconds"]
    assert gbla.load("steps/F4-kat6-mat3.gbm").digest() == gbla.load(NAME).digest()
    command("gbla groebner kat6 -o again")
    assert Path("again").read_text() == Path("basis").read_text()


@pytest.mark.parametrize("method", range(4))
def test_the_command_line_of_the_c_program(command, method):
    assert command(f"gbla -s {method} {NAME}").out == f"rank M: {RANK}\n"
    out = command(f"gbla -b 192 -d -f 1 -n -o -p -r -s {method} -t 2 -v 2 {NAME}").out
    assert f"(rank M: {RANK})" in out and re.search(r"Reduction completed \.\.\. +[\d.]+ sec", out)
    assert Path("input-matrix.pbm").exists()


@pytest.mark.parametrize("program", ["gbla", "gbla-bench"])
def test_version(command, program):
    assert command(f"{program} --version").out == f"{program} {gbla.__version__}\n"


@pytest.mark.parametrize(
    "name",
    ["gbla reduce", "gbla generate", "gbla groebner"]
    + [f"gbla-bench {name}" for name in ("run", "simulate", "overhead", "peers")],
)
def test_a_cluster_can_be_named(command, name):
    assert "--address URL" in command(f"{name} --help").out


@pytest.mark.parametrize("suite", ["demo", "quick", "paper", "scaling", "numa", "blocks"])
def test_the_shipped_suites(command, suite):
    assert "Nothing was run" in command(f"gbla-bench run {suite} --dry-run").out


@pytest.mark.parametrize("rows", ["f4", "f5", "schedulers", "F4-kat12-mat9"])
def test_a_suite_can_name_rows_of_the_paper(command, rows):
    plan = command(f"gbla-bench run --matrix paper:{rows} --scheduler serial --dry-run").out
    assert "-mat" in plan


@pytest.mark.parametrize("more", ["--probabilistic", "--variant v0.1 --lines 1,4"])
def test_the_flags_of_a_run(command, more):
    plan = command(f"gbla-bench run {SUITE_FLAGS} {more} --out out --extend --dry-run").out
    words = set(re.split(r"[\s,]+", plan))  # a long cell is broken into lines
    assert {"schedule=dynamic", "pinning=compact", "64", "128", "reduced", "seed"} <= words
    assert ("probabilistic" if more == "--probabilistic" else "lines") in words


@pytest.mark.parametrize(
    "line",
    [
        f"run {SUITE_FLAGS}",
        f"simulate {SUITE_FLAGS} --probabilistic",
        f"simulate {SUITE_FLAGS} --variant v0.1 --lines 1,4",
        f"overhead {SCHEDULER_FLAGS}",
        "report results simulated",
        "peers --dense 8 9 --probabilistic",
        f"peers --gbla PYTHON --matrix {NAME} --gbla-modes 0,2 --msolve PYTHON --system kat5 "
        f"--msolve-modes 2,44 --reduced --repeat 1 --timeout 9 -q --quiet {RUN_FLAGS}",
    ],
    ids=lambda line: line.split()[0],
)
def test_the_flags_of_the_slow_commands_are_accepted(command, line):
    """Each gets past its flags and its inputs, and is stopped only by its results directory."""
    Path("a-file").touch()
    error = command(f"gbla-bench {line} --out a-file".replace("PYTHON", sys.executable), 2).err
    assert "a-file" in error and "usage" not in error
