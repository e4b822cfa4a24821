import numpy as np

import experiments
import gbla
from experiments.measure import sampling
from schedulers.machine.memory import PAGE


def test_every_page_is_touched_but_at_most_half_the_available_ones(monkeypatch):
    arrays = []

    def kept_zeros(size):
        arrays.append(np.zeros(size, np.uint8))
        return arrays[-1]

    monkeypatch.setattr(sampling, "mapped_zeros", kept_zeros)
    monkeypatch.setattr(sampling, "available_memory", lambda: 20 * PAGE)
    sampling.touch_and_free(3 * PAGE)
    sampling.touch_and_free(1000 * PAGE)
    assert [array.reshape(-1, PAGE).any(axis=1).sum() for array in arrays] == [3, 10]


def test_memory_that_cannot_be_had_stops_no_run(small, monkeypatch):
    asked = []

    def refuse(size):
        asked.append(size)
        raise MemoryError

    monkeypatch.setattr(sampling, "mapped_zeros", refuse)
    keys = {"schedulers": "serial", "repeat": 3, "trace": False}
    runs = experiments.run(out="out", matrices=small[0], progress=False, **keys)
    assert list(runs["status"]) == ["ok"] * 3
    assert len(asked) == 3 and min(asked) > 4 * gbla.load(small[0]).nonzeros
