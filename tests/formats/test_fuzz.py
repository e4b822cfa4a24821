"""A short run of the fuzzer, and the inputs on which long runs have failed."""

import pytest
from formats.fuzz import fuzz

from experiments.suites.file import read_suite


@pytest.mark.parametrize("kind", ["binary", "text"])
def test_mutated_files_are_read_soundly_or_refused(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("schedulers.support.memory.available_memory", lambda: 2**26)
    outcomes, failures = fuzz(kind, 0, tmp_path, range(1500))
    assert not failures
    assert 50 < outcomes["try_matrix: accepted"] < 1000


@pytest.mark.parametrize("value", ["[" * 2000, "9" * 5000], ids=["nesting", "digits"])
def test_a_suite_beyond_the_limits_of_the_toml_parser(tmp_path, value):
    (tmp_path / "a.toml").write_text(f"repeat = {value}\n")
    with pytest.raises(ValueError, match=r"a\.toml: "):
        read_suite(tmp_path / "a.toml")
