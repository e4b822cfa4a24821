"""runs.csv after a spreadsheet or a crash."""

import bz2
import csv
import gzip
import io
import lzma
import re
import socket

import pandas as pd
import pytest

import experiments
from experiments.store.append_log import AppendLog
from experiments.store.machine import describe_machine, scrub
from experiments.store.schemas import RUNS

ROWS = [
    {"matrix": name, "scheduler": "threads", "threads": 2, "repetition": 0, "status": "ok"}
    | {"seconds": seconds, "rank": 12345, "configuration": f"c-{index}", "reduced": index == 1}
    for index, (name, seconds) in enumerate(
        [("=cmd|' /C calc'!A0", 0.25), ('a, "b"; é', 1.125), ("NA", 1234.5), ("007", 2e-5)]
    )
]


@pytest.fixture
def clean(tmp_path):
    (tmp_path / "r").mkdir()
    log = AppendLog(tmp_path / "r", RUNS)
    for row in ROWS:
        log.add(row)
    return tmp_path / "r/runs.csv"


def resaved(text, separator=",", cell=lambda text: text, **dialect):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=separator, **dialect)
    writer.writerows([cell(item) for item in row] for row in csv.reader(io.StringIO(text)))
    return out.getvalue()


def german(cell):
    words = {"true": "WAHR", "false": "FALSCH", "12345": "12.345", "1234.5": "1.234,5"}
    return words.get(cell) or (cell.replace(".", ",") if re.fullmatch(r"[\d.]+", cell) else cell)


def russian(cell):
    return {"true": "ИСТИНА", "false": "ЛОЖЬ"}.get(cell, cell)


def excel(cell):
    words = {"true": "TRUE", "false": "FALSE", "12345": "12,345", "2e-05": "2.00E-05", "2": "2.0"}
    return words.get(cell, cell)


def test_names_stay_text_and_come_back_as_they_were(clean):
    assert "\n'=cmd" in clean.read_text()
    runs = experiments.load(clean.parent)
    assert runs[list(ROWS[0])].to_dict("records") == ROWS


@pytest.mark.parametrize(
    "save",
    [
        lambda text: resaved(text, cell=excel).encode("utf-8-sig"),
        lambda text: resaved(text, ";", german).encode(),
        lambda text: resaved(text, ";", russian).encode(),
        lambda text: resaved(text, "\t").encode("utf-16"),
        lambda text: resaved(text, quoting=csv.QUOTE_ALL).strip().encode(),
        lambda text: ("sep=;\nMy runs;;\n\n" + resaved(text, ";") + ";;;\n").encode(),
        lambda text: text.replace("matrix,scheduler", " Matrix ,SCHEDULER").encode(),
        lambda text: text.replace("\n", ",,\n").encode(),
    ],
)
def test_runs_saved_by_a_spreadsheet_load_and_can_be_added_to(clean, save):
    expected, text = experiments.load(clean.parent), clean.read_text()
    clean.write_bytes(save(text))
    pd.testing.assert_frame_equal(experiments.load(clean.parent), expected)
    AppendLog(clean.parent, RUNS).add(ROWS[0] | {"repetition": 1})
    assert clean.read_text().startswith(text) and len(experiments.load(clean.parent)) == 5


def test_runs_saved_by_r_load(clean):
    clean.write_text(clean.read_text().replace("\nNA,", "\nNB,"))
    expected = experiments.load(clean.parent)
    text = resaved(clean.read_text(), cell=lambda cell: excel(cell).replace(",345", "345") or "NA")
    numbered = (f'"{number or ""}",{line}\n' for number, line in enumerate(text.splitlines()))
    clean.write_text("".join(numbered))
    pd.testing.assert_frame_equal(experiments.load(clean.parent), expected)


def test_old_files_put_end_to_end_are_told_apart_whatever_their_columns(tmp_path):
    (tmp_path / "runs.csv").write_text(
        "matrix,scheduler,threads,repetition,status,seconds\nM,a,2,0,ok,1\nM,b,2,0,ok,2\n"
        "seconds,matrix,scheduler,threads,repetition,status\n3,M,b,2,0,ok\n4,M,a,2,0,ok\n"
    )
    runs = experiments.load(tmp_path)
    assert [list(own["seconds"]) for _, own in runs.groupby("invocation")] == [[1, 2], [3, 4]]
    assert set(runs["workload"]) == {"M"} and set(runs["workload_name"]) == {"reduction"}


def test_a_line_torn_anywhere_is_dropped_and_the_others_stay(clean):
    text = clean.read_bytes()
    for cut in range(text.rindex(b"\n007") + 1, len(text) - 1):
        clean.write_bytes(text[:cut])
        assert [row["matrix"] for row in RUNS.read(clean.parent)] == [r["matrix"] for r in ROWS[:3]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.125", "fast", "runs.csv, line 3: seconds is 'fast'"),
        ("1.125", "", "is ok, but its seconds"),
        ("threads,2", "threads,2.5", "line 2: threads is '2.5', which is not a whole number"),
        (",ok,", ",okay,", "has the status 'okay', not one of ok,"),
        ("status", "state", "no header line with the columns status"),
        (",2\n", ",3\n", "line 2: version 3"),
    ],
)
def test_damaged_runs_are_refused_with_the_place(clean, old, new, message):
    clean.write_text(clean.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        experiments.load(clean.parent)


def test_a_directory_named_paper_is_not_taken_for_the_paper(clean, tmp_path):
    runs = experiments.load(clean.parent.rename(tmp_path / "paper"))
    assert set(runs["source"]) == {f"{tmp_path.name}/paper"}


def test_messages_lose_folders_and_hosts():
    message = f"/home/a b/m.gbm: lost tcp://10.0.0.1:8786 on {socket.gethostname()}, 1/2 done"
    assert scrub(message) == "m.gbm: lost <address> on <host>, 1/2 done"


def test_cloned_hosts_on_two_generations_of_processor_are_two_machines(monkeypatch):
    def machine(family):
        lines = f"cpu family\t: {family}\nmodel\t\t: 1\nmodel name\t: AMD EPYC\nflags\t: avx2\n"
        monkeypatch.setattr("experiments.machine.hardware.read", lambda _: lines)
        return describe_machine()

    assert machine(25)["processor"] == "AMD EPYC (family 25, model 1)"
    assert machine(25)["id"] == machine(25)["id"] != machine(23)["id"]


@pytest.mark.parametrize(("ending", "module"), [(".gz", gzip), (".xz", lzma), (".bz2", bz2)])
def test_a_compressed_file_is_read_and_added_to(clean, ending, module):
    before, content = experiments.load(clean.parent), module.compress(clean.read_bytes())
    packed = clean.with_name(clean.name + ending)
    packed.write_bytes(content)
    assert len(experiments.load(clean.parent)) == len(ROWS)  # and not twice as many
    clean.unlink()
    pd.testing.assert_frame_equal(experiments.load(clean.parent), before)
    AppendLog(clean.parent, RUNS).add(ROWS[0] | {"repetition": 1, "seconds": 7.0})
    assert list(experiments.load(clean.parent)["seconds"]) == [*before["seconds"], 7.0]
    assert packed.read_bytes() == content
