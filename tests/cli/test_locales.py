"""Every command gives its result, whatever the terminal's encoding."""

import os
import subprocess
import sys

import pytest

# One process runs them all, since each would spend its time on imports.
PROGRAM = """
import sys
from gbla.cli.main import main

for line in sys.argv[1:]:
    try:
        code = main(line.split())
    except SystemExit as stop:
        code = stop.code
    print("exit", code, flush=True)
"""
LINES = {
    **{f"{name} --help": 0 for name in ("", "reduce", "convert", "info", "spy", "groebner")},
    **dict.fromkeys(["reduce m.gbm --variant fl", "-v 2 m.gbm", "info m.gbm"], 0),
    **dict.fromkeys(["generate F4-kat3-mat1", "generate --list", "cache list", "groebner a.ms"], 0),
    **dict.fromkeys(["convert m.gbm é.sms", "spy é.sms é.svg --prime 7"], 0),
    "reduce ñ.sms": 2,
    "reduce m.gbm --memory 1M": 2,
}
C = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


@pytest.mark.parametrize("locale", [C, C | {"PYTHONIOENCODING": "latin-1"}], ids=["C", "Latin-1"])
def test_every_command(sample, tmp_path, locale):
    (tmp_path / "a.ms").write_text("α\n7\nα^2-1", "utf-8")
    path = {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", PROGRAM, *LINES]
    done = subprocess.run(command, env=os.environ | path | locale, capture_output=True)
    codes = [int(line[5:]) for line in done.stdout.splitlines() if line.startswith(b"exit ")]
    assert codes == list(LINES.values()), done.stderr
    assert b"rank       %d " % sample.rank in done.stdout
    assert "[1*α^2+6]".encode() in done.stdout and b"codec" not in done.stderr
