import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from reference import from_dense, to_dense

import gbla
from gbla.choices import PHASES
from gbla.cli import classic
from schedulers.machine.topology import PINNINGS, usable_cores, usable_cpus
from schedulers.placement import PLACEMENTS
from schedulers.registry import BUILT_IN
from schedulers.tasks.trace import Trace


def test_the_reduced_form_is_flints(run, sample):
    done = run("reduce m.sms --prime 65521 --reduced --verify --output r.mtx.gz")
    assert done.code == 0
    assert re.search(rf"^rank +{sample.rank} ", done.out, re.MULTILINE) and "verified" in done.out
    assert np.array_equal(to_dense(gbla.load("r.mtx.gz")), sample.rref)


def test_the_json_report(run, sample):
    report = json.loads(run("reduce m.gbm --json --order standard --block-size 16").out)
    expected = {"rank": sample.rank, "rows": 59, "columns": 50, "prime": 65521, "kind": "measured"}
    expected |= {"scheduler": "serial", "threads": 1, "order": "standard", "block_size": 16}
    assert {key: report[key] for key in expected} == expected
    assert tuple(report["phases"]) == PHASES
    assert set(report["setup"]) == {"load", "compile", "start"}
    assert 0 < sum(report["phases"].values()) <= report["seconds"] + 1e-6


def test_every_keyword_of_echelon_has_a_flag(run, monkeypatch):
    keywords, seen = set(inspect.signature(gbla.echelon).parameters) - {"matrix"}, {}

    def record(matrix, **given):
        seen.update(given)
        raise RuntimeError("recorded")

    monkeypatch.setattr("gbla.api.echelon", record)
    run(
        "reduce m.gbm --reduced --scheduler threads --threads 3 --address tcp://127.0.0.1:1 "
        "--order new --variant v0.1 --elimination blocked --lines 4 --field uint32 --block-size 32 "
        "--task-size 2 --cut-for 8 --seed 0 --verify --trace t.json "
        "--pinning compact --placement local --option chunk-size=4 --option layer=tbb"
    )
    options = {"pinning": "compact", "placement": "local", "chunk_size": 4, "layer": "tbb"}
    assert seen["scheduler_options"] == options
    assert (seen["lines"], seen["task_size"], seen["cut_for"], seen["seed"]) == (4, 2, 8, 0)
    run("reduce m.gbm --probabilistic --path narrow --memory 8GiB")
    assert set(seen) == keywords


def test_the_help_names_every_scheduler_and_policy(run):
    text = "".join(run("reduce --help").out.split())
    assert all(name in text for name in (*BUILT_IN, *PINNINGS, *PLACEMENTS))


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--probabilistic --seed 5", "probabilistic"),
        ("--variant fl", "stand-in"),
        (f"--scheduler threads --threads {usable_cpus() + 1}", "oversubscribed"),
    ],
)
def test_what_a_reader_must_know_is_marked(run, sample, flags, note):
    assert note not in run("reduce m.gbm").out
    assert note in run(f"reduce m.gbm {flags}").out
    report = json.loads(run(f"reduce m.gbm --json {flags}").out)
    assert report["rank"] == sample.rank and note in report["notes"][0]


def test_a_trace_is_written(run):
    assert run("reduce m.gbm --trace t.json").code == 0
    assert Trace.loads(Path("t.json").read_text()).work() > 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("reduce absent", "absent: no such file"),
        ("reduce m.sms", "m.sms: read as SMS: the file states no modulus"),
        ("reduce m.sms --prime 65520", "modulus 65520 is not prime"),
        ("reduce m.gbm --prime 7", "m.gbm: read as Format 2: the file's modulus is 65521, at odds"),
        ("reduce m.gbm --threads 0", "--threads: expected a whole number from 1 up"),
        ("reduce m.gbm --option x", "expected KEY=VALUE"),
        ("reduce m.gbm --scheduler threads --option x=1", "has no option 'x'"),
        ("reduce m.gbm --trace m.gbm", "--trace needs a file of its own"),
        ("reduce m.gbm --format sms", "--format needs --output"),
        # Found before the input is opened:
        ("reduce absent --scheduler pthreads", "choose from serial, threads, numba_prange"),
        ("reduce absent --block-size 48", "not a power of two"),
        ("reduce absent --output nowhere/r.gbm", "nowhere/r.gbm: cannot be written"),
        ("reduce absent --output r.txt", "r.txt: cannot tell which format"),
        ("reduce absent --prime 65537 --output r.f1", "r.f1: Format 1 holds only"),
        ("reduce absent --trace nowhere/t.json", "nowhere/t.json: cannot be written"),
        ("convert absent nowhere/r.gbm", "nowhere/r.gbm: cannot be written"),
        ("spy absent nowhere/a.png", "nowhere/a.png: cannot be written"),
        ("spy m.gbm m.f1", "must end in .png"),
        ("reduse m.gbm", "no such file or command; the commands are reduce, convert"),
        ("-s 4 m.gbm", "invalid choice"),
        ("", "required: COMMAND"),
    ],
)
def test_bad_input_gives_exit_2_and_the_cause(run, line, cause):
    done = run(line)
    assert (done.code, done.out) == (2, "")
    assert cause in done.err


def test_a_failed_verification_gives_exit_1_and_no_output(run, sample, monkeypatch):
    from gbla.inspection.verify import verify

    short = from_dense(sample.rref[1:], 65521)
    monkeypatch.setattr(
        "gbla.inspection.verify.verify", lambda matrix, *_, **__: verify(matrix, short)
    )
    done = run("reduce m.gbm --verify --output r.gbm")
    assert done.code == 1 and "outside the span" in done.err
    assert not Path("r.gbm").exists()


@pytest.mark.parametrize(
    "flags", ["m.f1", "-s 0 -r -n m.gbm", "-s 2 -f 0 m.f1", "m.f1 -s3 -t2", "-o -b 192 m.f1"]
)
def test_the_c_programs_command_line(run, sample, flags):
    done = run(f"-v 1 {flags}")
    assert done.code == 0 and f"(rank M: {sample.rank})" in done.out
    assert re.search(r"^Reduction completed \.\.\. +\d+\.\d{3} sec$", done.out, re.MULTILINE)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"variant": "v0.2", "order": "new", "reduced": False, "threads": 1}),
        ("-s 0 -r", {"variant": "v0.2", "order": "standard", "reduced": True}),
        ("-s 2 -t 4", {"variant": "v0.1", "order": "standard", "threads": 4}),
        ("-s 3 -b 64", {"variant": "v0.1", "order": "new", "block_size": 64}),
        ("-o", {"elimination": "blocked"}),
        ("-m 2 -b 0 -s 8", {"variant": "v0.2", "order": "new", "block_size": 256}),
        ("-b 3 -s -1 -t 0", {"order": "new", "block_size": 16, "threads": usable_cores()}),
        ("-b -64 -t 2x -v yes -f no -g", {"block_size": 256, "threads": 2}),
    ],
)
def test_what_the_c_flags_stand_for(flags, expected):
    keywords = classic.keywords_of(classic.build_parser().parse_args([*flags.split(), "-"]))
    assert keywords.items() >= expected.items()


@pytest.mark.parametrize("flags", ["-m 2", "-b 1", "-b 0", "-t 0", "-s 9", "-t 1 absent.f1 -f 1"])
def test_values_that_the_c_program_takes(run, sample, flags):
    assert run(f"{flags} m.f1").out == f"rank M: {sample.rank}\n"


def test_the_c_flags_for_schreyer_and_pbm(run, sample):
    run("convert m.gbm m.schreyer")
    assert run("-d -p m.schreyer").out == f"rank M: {sample.rank}\n"
    pixels = np.packbits(sample.dense != 0, axis=1).tobytes()
    assert Path("input-matrix.pbm").read_bytes() == b"P4\n50 59\n" + pixels


def test_a_scheduler_from_a_file(run, sample, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import schedulers\n\nclass Mine(schedulers.Scheduler):\n    name = 'mine'\n\n"
        "    def execute(self, job):\n        for task in range(len(job.graph)):\n"
        "            job.run(task, 0)\n"
    )
    report = json.loads(run("reduce m.gbm --scheduler mine.py:Mine --threads 1 --json").out)
    assert (report["rank"], report["scheduler"]) == (sample.rank, "mine.py:Mine")
