"""The tutorial's files are short, and its notebook runs. `test_docs` runs its page."""

import re
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "tutorial.md").read_text()
FILES = dict(re.findall(r"cat > (\w+\.py) <<'EOF'\n(.*?)\nEOF", PAGE, re.DOTALL))


def test_the_workload_and_the_policy_are_short():
    assert len(FILES["wavefront.py"].splitlines()) <= 40
    assert len(FILES["policy.py"].splitlines()) <= 30


def test_the_notebook_has_the_same_files_and_shows_a_ranking_and_plots(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "tutorial.ipynb", 4)
    sources = [cell.source for cell in notebook.cells]
    assert all(f"%%writefile {name}\n{text}" in sources for name, text in FILES.items())
    for cell in notebook.cells:  # a fixed amount of work, however busy the machine is
        cell.source = cell.source.replace("budget=15", "repeat=2")
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("work_stealing" in data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) >= 2
