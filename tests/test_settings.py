"""One declaration makes a setting a keyword and a key of suites, and the manual lists it."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import gbla
from gbla.settings import SETTINGS

MATRIX = gbla.Matrix.from_scipy(np.eye(2, dtype=int), 7)


def test_the_manual_lists_exactly_the_keywords_of_echelon():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    section = page.partition("### Settings")[2].partition("###")[0]
    keywords = set(inspect.signature(gbla.echelon).parameters) - {"matrix"}
    assert set(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == keywords > set(SETTINGS)
    assert all(f"{name}:" in gbla.echelon.__doc__ for name in keywords)


def test_the_details_hold_every_setting_as_a_plain_value():
    details = gbla.echelon(MATRIX, block_size=np.int64(32), reduced=np.True_).details
    assert set(json.loads(json.dumps(details))) > set(SETTINGS)
    assert (details["block_size"], details["reduced"]) == (32, True)
    assert details["order"] in ("standard", "new")


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="blocksize"):
        gbla.echelon(MATRIX, blocksize=32)
