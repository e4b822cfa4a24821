import pytest

from schedulers.support import memory
from schedulers.support.sizes import parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("3GiB", 3 << 30),
        ("500M", 500 * 10**6),
        ("1.5 gb", 15 * 10**8),
        ("64", 64),
        (2e9, 2 * 10**9),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "lots", "-1G", "0", "3 GiBs", True, float("inf"), [1]])
def test_bad_sizes_are_named(text):
    with pytest.raises(ValueError, match="such as 3GiB or 500M"):
        parse_size(text)


def test_the_smaller_bound_holds_and_counts_what_the_process_has(monkeypatch):
    monkeypatch.setattr(memory, "resident_memory", lambda: 200 << 20)
    with memory.memory_bound("300MiB"), memory.memory_bound("9G"), memory.memory_bound(None):
        assert memory.available_memory() == 100 << 20
        with pytest.raises(ValueError, match="the least that would do is 366MiB"):
            memory.require_memory(150 << 20, "this")
    assert memory.current_bound() is None
