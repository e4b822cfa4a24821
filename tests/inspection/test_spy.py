import matplotlib
import numpy as np
import pytest
from examples import SPLICED
from formats.samples import random_dense
from reference import from_dense
from sources import SOURCES, under

from gbla.inspection.info import info
from gbla.inspection.spy import density_grid, save_picture, spy


def test_spy_shows_the_matrix_and_its_parts():
    before, after = (axes.images[0].get_array() for axes in spy(from_dense(SPLICED, 7)).axes[:2])
    assert np.array_equal(before, np.array(SPLICED) != 0)
    assert after.tolist() == [[1, 1, 0, 0, 0], [0, 1, 0, 0, 1], [1, 1, 1, 1, 1], [0, 1, 0, 1, 1]]


@pytest.mark.parametrize("most_counted", [10**9, 10**6])
def test_a_pixel_of_a_large_matrix_shows_its_density(monkeypatch, most_counted):
    monkeypatch.setattr("gbla.inspection.spy._MOST_COUNTED", most_counted)
    dense = np.tile(np.concatenate([np.ones(700), np.arange(700) % 2]), (2100, 1))
    grid = density_grid(from_dense(dense, 7), np.arange(2100), np.arange(1400))
    assert np.array_equal(grid, np.tile(np.repeat([1, 0.5], 350), (700, 1)))


@pytest.mark.parametrize("source", SOURCES[1:])
def test_rows_on_demand_are_counted_without_being_held(source):
    held = from_dense(np.triu(random_dense(0, 900, 800, 7, 0.9), -200), 7)
    matrix, rows, places = under(source, held), np.arange(900)[::-1], np.arange(800)
    assert np.array_equal(density_grid(matrix, rows, places), density_grid(held, rows, places))
    assert info(matrix)["parts"] == info(held)["parts"]
    assert info(matrix)["on_demand"] and not matrix.in_memory


def test_latex_is_not_needed_whatever_the_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        save_picture(spy(from_dense(SPLICED, 7), "a_b"), tmp_path / "a.png")
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
