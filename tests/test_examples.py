"""The notebooks, and the code in the README and the manual."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHORT_NOTEBOOK, LONG_PAGES = "2-", ("design.md", "real-scans.md", "extending.md", "models.md")
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if PYTHON_BLOCK.search(page.read_text())
]


def run(command, folder):
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def cases(paths, is_long):
    return [pytest.param(path, id=path.stem, marks=[pytest.mark.long] * is_long(path)) for path in paths]


@pytest.mark.parametrize("page", cases(PAGES, lambda page: page.name in LONG_PAGES))
def test_code_on_a_page_runs(page, tmp_path):
    run([sys.executable, "-c", "\n".join(PYTHON_BLOCK.findall(page.read_text()))], tmp_path)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_small_and_shows_its_pictures(notebook):
    text = notebook.read_text()
    assert "image/png" in text and len(text) < 400_000


@pytest.mark.parametrize("notebook", cases(NOTEBOOKS, lambda path: not path.stem.startswith(SHORT_NOTEBOOK)))
def test_notebook_runs(notebook, tmp_path):
    run([Path(sys.executable).with_name("jupyter-execute"), notebook], tmp_path)
