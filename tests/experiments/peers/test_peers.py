"""Peers, played by scripts that print what the real programs do."""

import csv
import re

import pandas as pd
import pytest

from experiments.cli.main import main
from experiments.measure.process import RunError
from experiments.peers.programs import run_msolve
from experiments.peers.ratios import peers_grid

GBLA = """#!/bin/sh
echo "$@" >> {log}
case "$2" in
  0) rank={rank} time=4.000;; 1) rank=9999 time=0.001;; 2) rank={rank} time=2.000;; *) exit 3;;
esac
echo "Reconstructing M ...     0.004 sec (rank M: $rank)"
echo "Reduction completed ...     $time sec"
"""
MSOLVE = """#!/bin/sh
echo "linear algebra option   $2"
echo "overall(elapsed)    $2.50 sec"
echo "linear algebra      $2.00 sec  16.7%"
echo "size of basis       13"
"""


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


def samples():
    with open("out/peers.csv") as file:  # an apostrophe keeps a spreadsheet from evaluating a mode
        return {(row["program"], row["mode"].lstrip("'")): row for row in csv.DictReader(file)}


def test_a_wrong_mode_is_marked_and_never_the_best(small, tmp_path, capsys):
    path, rank = small
    peer = program(tmp_path / "c", GBLA.format(rank=rank, log=tmp_path / "log"))
    command = ["peers", "--gbla", peer, "--matrix", str(path), "--out", "out"]
    assert main([*command, "--repeat", "1"]) == 0
    rows = samples()
    statuses = [rows["C GBLA", f"-s {mode}"]["status"] for mode in range(4)]
    assert statuses == ["ok", "wrong result", "ok", "crashed"]
    assert "-s 0 -v 1 -t 1 input" in (tmp_path / "log").read_text()
    printed = capsys.readouterr().out
    assert f"wrong result: 9999, not {rank}" in printed
    ratio = 2 / float(rows["gbla", "default"]["seconds"])
    assert re.search(rf"geometric mean of 1 .*best correct mode.* {ratio:.2f}×", printed)


def test_msolve_and_flint(tmp_path):
    peer = program(tmp_path / "msolve", MSOLVE)
    inputs = ["--msolve", peer, "--system", "kat4", "--dense", "40"]
    assert main(["peers", *inputs, "--out", "out", "--repeat", "1"]) == 0
    rows = samples()
    columns = ("status", "seconds", "linear_algebra_seconds")
    assert [rows["msolve", "-l 44"][name] for name in columns] == ["ok", "44.5", "44"]
    assert (rows["FLINT", "rank"]["status"], rows["FLINT", "rank"]["answer"]) == ("ok", "40")


def test_a_mode_that_the_peer_would_replace_is_timed_once_under_its_true_name(
    small, tmp_path, capsys
):
    path, rank = small
    c_gbla = program(tmp_path / "c", GBLA.format(rank=rank, log=tmp_path / "log"))
    inputs = ["--gbla", c_gbla, "--matrix", str(path), "--reduced", "--prime", "65521"]
    assert main(["peers", *inputs, "--out", "out", "--repeat", "1"]) == 0
    (tmp_path / "low.ms").write_text("x,y\n32749\nx^2+y,\nx*y+1\n")
    inputs = ["--msolve", program(tmp_path / "msolve", MSOLVE), "--system", "low.ms"]
    assert main(["peers", *inputs, "--out", "out", "--repeat", "1"]) == 0
    assert {key for key in samples() if key[0] != "gbla"} == {
        ("C GBLA", "-s 2 -r"),
        ("msolve", "-l 2"),
    }
    assert (tmp_path / "log").read_text() == "-s 2 -r -v 1 -t 1 input\n"
    assert "msolve runs -l 2 when given -l 44" in capsys.readouterr().err


def test_msolve_is_believed_when_it_names_another_mode(tmp_path):
    peer = program(tmp_path / "msolve", MSOLVE.replace("option   $2", "option   2"))
    with pytest.raises(RunError, match="it ran -l 2 instead"):
        run_msolve(peer, ["-l", "44"], tmp_path / "input", 1, 60)


def test_stored_rows_of_the_reducing_mode_are_shown_under_its_true_name():
    rows = pd.DataFrame({"program": ["gbla", "C GBLA"], "mode": ["reduced", "-s 0 -r"]})
    same = {"source": "out", "task": "matrix", "against": "reduced", "threads": 1, "input": "m"}
    times = {"seconds": 1.0, "linear_algebra_seconds": 1.0}
    grid = peers_grid(rows.assign(**same, **times, kind="measured", status="ok"))
    assert list(grid.frame()["Mode"][:2]) == ["reduced", "-s 2 -r"]


def test_a_mean_says_when_a_time_was_too_short_for_the_peers_clock():
    times = [("a", "gbla", 1, 1), ("a", "msolve", 2, 0), ("b", "gbla", 1, 1), ("b", "msolve", 8, 3)]
    frame = pd.DataFrame(times, columns=["input", "program", "seconds", "linear_algebra_seconds"])
    same = {"source": "out", "task": "system", "against": "msolve", "threads": 1}
    grid = peers_grid(frame.assign(**same, kind="measured", mode="-l 2", status="ok"))
    last = [cell.text for cell in grid.rows[-1]]
    assert (last[0], last[-3], last[-1]) == ("geometric mean of 2", "4.00×", "3.00× of 1")


def test_a_missing_peer_is_refused(capsys):
    assert main(["peers", "--gbla", "./nowhere", "--matrix", "F4-kat7-mat4"]) == 2
    assert "no such executable" in capsys.readouterr().err
    assert main(["peers", "--matrix", "F4-kat7-mat4"]) == 2
    assert "go together" in capsys.readouterr().err
