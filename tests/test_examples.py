"""The notebooks, and the code in the README and the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LONG = "3456789"
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if PYTHON_BLOCK.search(page.read_text())
]


def run(command, folder):
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_on_a_page_runs(page, tmp_path):
    run([sys.executable, "-c", "\n".join(PYTHON_BLOCK.findall(page.read_text()))], tmp_path)


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_is_small_shows_its_pictures_and_runs(notebook, tmp_path):
    text = notebook.read_text()
    assert "image/png" in text
    assert len(text) < 400_000
    if notebook.stem[0] in LONG and not os.environ.get("PTYJAX_LONG"):
        pytest.skip("it is slow, and other tests do the same; set PTYJAX_LONG=1 to run it")
    run([Path(sys.executable).with_name("jupyter-execute"), notebook], tmp_path)
