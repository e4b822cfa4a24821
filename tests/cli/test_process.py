"""What only a real process shows: pipes, imports, signals and limits."""

import gzip
import json
import lzma
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gbla
from gbla.cli.shell import run_command
from schedulers.compiled.jit import compiled
from schedulers.registry import unavailable


def command(line, *, python=(), **keywords):
    words = [sys.executable, *python, "-m", "gbla", *line.split()]
    return subprocess.run(words, capture_output=True, timeout=300, **keywords)


def imported(line):
    done = command(line, python=["-X", "importtime"], text=True)
    assert done.returncode == 0
    return {row.split("|")[-1].strip() for row in done.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    modules = imported("--help")
    assert "gbla.cli.options" in modules and not modules & {"numpy", "numba"}


def test_reduce_imports_only_what_it_needs(sample):
    modules = imported("reduce m.gbm")
    assert "numba" in modules and not modules & {"scipy.sparse", "pandas", "matplotlib", "dask"}


def test_version(run):
    assert run("--version").out == f"gbla {gbla.__version__}\n"


def test_the_c_command_line_reads_a_pipe(sample):
    done = command("-t 2 -v 1 -", input=gzip.compress(Path("m.f1").read_bytes()))
    assert f"(rank M: {sample.rank})".encode() in done.stdout


def test_text_goes_from_a_pipe_to_a_pipe(sample):
    piped = lzma.compress(Path("m.sms").read_text().encode("utf-16"))
    done = command("convert - - --prime 65521 --format gbm", input=piped)
    assert done.stdout == Path("m.gbm").read_bytes()


def test_a_truncated_pipe_gives_one_line(sample):
    done = command("info -", input=Path("m.f1").read_bytes()[:-1])
    assert done.returncode == 2 and b"Traceback" not in done.stderr
    assert b"gbla: error: standard input: read as Format 1: truncated" in done.stderr


def test_numba_gets_more_threads_than_cores(sample):
    if reason := unavailable("numba_prange"):
        pytest.skip(reason)
    threads = os.cpu_count() + 3
    done = command(f"reduce m.gbm --json --scheduler numba_prange --threads {threads}")
    report = json.loads(done.stdout)
    assert (report["rank"], report["threads"]) == (sample.rank, threads)
    assert report["kind"] == "oversubscribed"


def test_only_the_first_compilation_is_announced(sample, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "code")
    assert command("convert m.f1 a.f1").stderr.count(b"gbla: compiling") == 1
    assert command("convert m.f1 a.f1").stderr == b""


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-8"])
def test_the_rank_is_printed_in_any_locale(sample, monkeypatch, encoding):
    monkeypatch.setenv("PYTHONIOENCODING", encoding)
    text = command("reduce m.gbm").stdout.decode(encoding)
    assert f"rank       {sample.rank} " in text
    assert f"59 {'x' if encoding == 'ascii' else '×'} 50" in text


def test_switching_the_compiler_off_is_named_as_the_cause(sample, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    done = command("reduce m.gbm")
    assert done.returncode == 2 and done.stderr.startswith(b"gbla: error: NUMBA_DISABLE_JIT is set")


@pytest.mark.parametrize(
    ("own", "program"),
    [
        ("schedulers.py", "import gbla; gbla.load('m.gbm')"),
        ("schedulers/__init__.py", "from gbla import echelon"),
        ("schedulers.py", "import runpy; runpy.run_module('gbla', run_name='__main__')"),
        ("experiments.py", "import experiments, gbla; experiments.run('quick')"),
        ("experiments.py", "from gbla.launch import bench; exit(bench(['run']))"),
    ],
)
def test_a_users_file_that_hides_our_package_is_named(sample, own, program):
    Path(own).parent.mkdir(exist_ok=True)
    Path(own).touch()
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    name = own.removesuffix("/__init__.py")
    assert done.returncode and f"{os.sep}{name} hides gbla's own package" in done.stderr


@pytest.mark.parametrize(
    ("folder", "fate"),
    [
        ("m.f1/code", "m.f1/code cannot be written: set NUMBA_CACHE_DIR"),
        ("not/yet/there", "kept for the next runs"),
    ],
)
def test_the_first_compilation_says_if_its_code_is_kept(sample, monkeypatch, capsys, folder, fate):
    monkeypatch.setenv("NUMBA_CACHE_DIR", folder)
    monkeypatch.setattr("numba.core.config.reload_config", lambda: None)  # spare the other tests

    def one():
        return 1

    one.__module__ = "nowhere"
    assert run_command(compiled(one)) == 1
    assert fate in capsys.readouterr().err


def test_a_full_disk_leaves_the_old_file_whole(sample):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    gbla.load("m.f1")  # compiled now, and not under the limit
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    done = command("convert m.f1 m.sms", preexec_fn=limit, python=["-B"])
    assert (done.returncode, done.stderr) == (1, b"gbla: error: m.sms: File too large\n")
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_writing_leaves_the_old_file_whole(run, monkeypatch, number):
    def write(matrix, file):
        file.write(b"new")
        signal.raise_signal(number)

    monkeypatch.setattr("gbla.formats.text.sms.write", write)
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        assert run("convert m.f1 m.sms").code == 128 + number
    finally:
        signal.signal(signal.SIGINT, handler)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_a_closed_pipe_ends_the_command_quietly(sample):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "gbla", "convert", "m.gbm", "-", "--format", "sms"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, timeout=300)
    os.close(writer)
    assert done.returncode == 128 + signal.SIGPIPE and b"rror" not in done.stderr
