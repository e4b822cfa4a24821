"""Real runs, in real processes, on a small matrix."""

import csv
import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import experiments
from experiments.cli.main import main
from experiments.store.directory import open_directory
from schedulers.machine.topology import usable_cpus


def run(matrix, **keys):
    keys = {"matrices": matrix, "schedulers": "serial", "repeat": 1, "trace": False} | keys
    return experiments.run(out="out", progress=False, **keys)


def test_a_run_with_repeat_and_its_resumption(small, tmp_path):
    path, rank = small
    many = usable_cpus() + 1
    common = ["--matrix", str(path), "--out", "out", "--repeat", "3"]
    command = ["run", *common, "--scheduler", "numba_prange,threads", "--threads", str(many)]
    assert main([*command, "--no-report"]) == 0
    runs = experiments.load("out")
    assert len(runs) == 9 and set(runs["status"]) == {"ok"} and set(runs["rank"]) == {rank}
    assert list(runs["repetition"]) == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert len({tuple(own["scheduler"]) for _, own in runs.groupby("repetition")}) > 1
    assert set(zip(runs["threads"], runs["kind"], strict=True)) == {
        (1, "measured"),
        (many, "oversubscribed"),
    }
    assert set(runs.query("scheduler == 'numba_prange'")["layer"]) == {"omp"}
    phases = runs[["splice_seconds", "reduce_seconds", "eliminate_seconds", "reconstruct_seconds"]]
    assert list(phases.sum(axis=1)) == pytest.approx(list(runs["seconds"]))
    assert (runs["peak_mib"] > 20).all() and (runs["cpu_seconds"] > 0).all()

    before = (tmp_path / "out/runs.csv").read_text()
    assert main([*command, "--no-report"]) == 0
    assert (tmp_path / "out/runs.csv").read_text() == before

    for file in (tmp_path / "out").glob("*.*"):
        words = file.read_text()
        assert str(tmp_path) not in words and f'"{socket.gethostname()}"' not in words


def test_rivals_take_turns_in_processes_that_live_together(small, install):
    install("crashes")
    keys = {"schedulers": ["threads", "multiprocessing", "crashes"], "threads": 1}
    runs = experiments.run(
        out="out", matrices=small[0], repeat_within=0, progress=False, **keys
    )  # which allows one round
    good = runs[runs["status"] == "ok"]
    assert set(good["scheduler"]) == {"serial", "threads", "multiprocessing"}
    assert list(runs.query("status != 'ok'")["status"]) == ["crashed"]
    assert set(good["round"]) == {0} and good["turn"].max() > 0 and set(good["rank"]) == {small[1]}
    assert (good["task_seconds"] < good["seconds"]).all() and (good["task_seconds"] > 0).all()
    assert len(list(Path("out/traces").iterdir())) == 3


def test_a_suite_killed_halfway_resumes_with_no_row_lost_doubled_or_torn(small, tmp_path):
    command = [sys.executable, "-P", "-m", "experiments.cli.main", "run", "--matrix", str(small[0])]
    command += ["--scheduler", "multiprocessing", "--threads", "2", "--repeat", "3"]
    command += ["--out", "out", "--no-report", "--no-trace"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for line in process.stderr:
            if line.startswith(b"[2/"):
                break
        # An interpreter, the process that it has forked, and that one's two workers.
        while len(family := psutil.Process(process.pid).children(recursive=True)) < 4:
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    before = (tmp_path / "out/runs.csv").read_text()
    assert 2 <= before.count("\n") - 1 < 6
    deadline = time.monotonic() + 20
    while any(child.is_running() and child.status() != "zombie" for child in family):
        assert time.monotonic() < deadline, "a process outlived the suite"
        time.sleep(0.05)

    assert main(command[4:]) == 0
    after = (tmp_path / "out/runs.csv").read_text()
    assert after.startswith(before[: before.rindex("\n")])
    rows = list(csv.DictReader(after.splitlines()))
    assert all(row["status"] == "ok" and row["version"] == "2" and None not in row for row in rows)
    found = sorted((row["scheduler"], int(row["repetition"]), int(row["round"])) for row in rows)
    assert found == [(name, k, k) for name in ("multiprocessing", "serial") for k in range(3)]
    peaks = experiments.load("out").groupby("scheduler")["peak_mib"].median()
    assert peaks["multiprocessing"] > peaks["serial"] + 30  # its workers count


def test_failures_are_rows_and_can_be_retried(small, install, tmp_path, capsys):
    install("mine", "crashes", "starves", "hangs")
    command = ["run", "--matrix", str(small[0]), "--out", "out", "--threads", "1", "--no-trace"]
    command += ["--scheduler", "mine,crashes,starves,hangs", "--no-report", "--timeout", "1"]
    assert main([*command, "--repeat", "1"]) == 1
    assert "crashed (killed by SIGSEGV" in capsys.readouterr().err

    (tmp_path / "hang").touch()  # from the first timed run on
    assert main([*command, "--repeat", "2"]) == 1
    runs = experiments.load("out")
    assert runs.groupby("scheduler")["status"].agg(list).to_dict() == {
        "serial": ["ok", "ok"],
        "mine": ["ok", "ok"],
        "crashes": ["crashed"],
        "starves": ["out of memory"],
        "hangs": ["ok", "timeout"],
    }
    assert "in their_schedulers.py" in set(runs["note"])

    (tmp_path / "hang").unlink()
    again = ["--scheduler", "hangs", "--no-report", "--repeat", "2", "--extend", "--retry"]
    assert main([*command[:-5], *again]) == 0
    assert list(experiments.load("out").query("scheduler == 'hangs'")["status"]) == ["ok", "ok"]


def test_budgets_wrong_results_and_what_may_not_be_mixed(small, tmp_path, capsys):
    path, out = small[0], tmp_path / "out"
    assert list(run(path, budget=0)["status"]) == ["over budget"]
    runs = run(path, repeat=3, repeat_within=0, storage=True)
    assert list(runs["status"]) == ["ok"]
    assert runs["format1_bytes"][0] == 20 + 6 * runs["nonzeros"][0] + 4 * 90
    assert runs["format2_bytes"][0] == path.stat().st_size

    with pytest.raises(ValueError, match=r"different suite: this one adds 1 .*block size 64"):
        run(path, block_size=64)
    digest = runs["digest"][0]
    (out / "matrices.csv").write_text((out / "matrices.csv").read_text().replace(digest, "d-0"))
    assert list(run(path, block_size=64, extend=True)["status"]) == ["ok", "wrong result"]

    with open_directory(out), pytest.raises(ValueError, match="another gbla-bench is writing"):
        run(path)
    text, record = (out / "runs.csv").read_text(), json.loads((out / "machine.json").read_text())
    (out / "runs.csv").write_text(text.replace(record["id"], "m-other"))
    with pytest.raises(ValueError, match="results from another machine"):
        run(path)
    (out / "runs.csv").write_text(text.replace(runs["software"][0], "s-older"))
    run(path)
    assert "gbla or a library has changed" in capsys.readouterr().err
    path.write_bytes(path.read_bytes() + b"\0")
    with pytest.raises(ValueError, match=r"another matrix named small\.gbm"):
        run(path)


def test_a_bad_matrix_is_bad_input(small, capsys):
    small[0].write_bytes(small[0].read_bytes()[:-7])
    assert main(["run", "--matrix", str(small[0]), "--out", "out"]) == 2
    assert "small.gbm" in capsys.readouterr().err


def test_a_row_of_the_paper_that_cannot_be_made_stays_and_says_so():
    part = {"tables": ["rows", "f5"], "only": "*rand16-d2-3-mat12"}
    runs = experiments.run("paper", "out", **part, budget=1, progress=False)
    why = experiments.table(runs, "rows").set_index("Row").loc["F5-rand16-d2-3-mat12", "Why not"]
    status, _, forecast = why.partition(": ")
    assert status in ("too large", "over budget") and re.search(r"\d{4} s", forecast)
    table = experiments.table(runs, "f5")
    ours = table[table["Source"] == "out"]
    assert list(ours["v0.2 32"]) == [status]
    assert table.loc[ours.index[0] - 1, "v0.2 32"] == 1150
