"""Cases and their floors, kept in benchmarks/.cache, which can be deleted at any time."""

import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy

from benchmarks.cases import cases, floor, instrument_cases, scans

FOLDER = Path(__file__).resolve().parents[1] / ".cache"


def _kept(function, *arguments, sources=(cases.__file__, floor.__file__, __file__)):
    """The arrays that a function returns. They are made again when the arguments, the code or the libraries change."""
    code = [Path(file).read_bytes() for file in sources]
    key = hashlib.sha256(pickle.dumps((code, np.__version__, scipy.__version__, arguments))).hexdigest()
    path = FOLDER / f"{function.__name__}-{key[:16]}.npz"
    if not path.exists():
        arrays = function(*arguments)
        FOLDER.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=FOLDER, delete=False) as file:
            np.savez(file, **arrays)
        Path(file.name).replace(path)
    with np.load(path) as stored:
        return {name: value if value.ndim else value.item() for name, value in stored.items()}


def case(name, seed=0):
    """One of `cases.CASES`. A measured one is always read from the user's folder."""

    def simulated(name, seed):
        return cases.CASES[name](np.random.default_rng(seed))

    return cases.siemens_star() if name == "siemens-star" else _kept(simulated, name, seed)


def instrument_case(name, seed=0):
    """One of `instrument_cases.CASES`."""

    def exposed(name, seed):
        return instrument_cases.CASES[name](np.random.default_rng(seed))

    return _kept(exposed, name, seed, sources=[instrument_cases.__file__])


def _by_script(script, *arguments):
    """What a generator writes. Those for electrons need abTEM, in the Python that PTYJAX_ABTEM_PYTHON names."""
    path = FOLDER / f"{'_'.join(map(str, (script, *arguments)))}.npz"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        python = os.environ.get("PTYJAX_ABTEM_PYTHON", sys.executable)
        words = [str(path if word is None else word) for word in arguments]
        if subprocess.run([python, "-m", f"benchmarks.cases.{script}", *words], capture_output=True).returncode:
            raise scans.Unavailable(
                f"{script}.py failed; for electrons, set PTYJAX_ABTEM_PYTHON to a Python with abTEM"
            )
    return dict(np.load(path))


def electron_case(name, seed=0):
    """One of `electron_cases.CASES`."""
    return _by_script("electron_cases", name, None, seed)


def design_case(kind, defocus, step, seed):
    """One of `design_cases.KINDS`, at its high dose."""
    return _by_script("design_cases", kind, f"{defocus:.4g}", f"{step:.4g}", seed, None)


def noise_floor(case, iterations=60):
    """The floor of any simulated case, by the method that suits its dimension."""

    def floor_of(_contents, iterations):
        return {"floor": floor.line_floor(case) if case["truth"].ndim == 1 else floor.noise_floor(case, iterations)}

    contents = [(name, hashlib.sha256(np.asarray(case[name]).tobytes()).hexdigest()) for name in sorted(case)]
    return _kept(floor_of, repr(contents), iterations)["floor"]
