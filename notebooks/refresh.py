"""Run the notebooks named on the command line, or all, and store their outputs without timings."""

import sys
from pathlib import Path

import nbclient
import nbformat

for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    nbformat.write(nbclient.execute(nbformat.read(path, 4), record_timing=False), path)
