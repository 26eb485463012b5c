"""What the benchmarks share: the acceptance cases, timing, and a table of checks."""

import argparse
import importlib
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import ptyjax as pj

SHARED = Path(__file__).resolve().parents[2] / "shared"
PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
_missed = []


def shared(name):
    """A module from the folder of acceptance cases beside the checkout."""
    if not (SHARED / f"{name}.py").exists():
        sys.exit(f"This benchmark needs {name}.py in ../shared.")
    if str(SHARED) not in sys.path:
        sys.path.append(str(SHARED))
    return importlib.import_module(name)


def seconds(function, repeats=3):
    """The least time of some calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def peak_bytes(process):
    """The most memory that a running process has held so far. Its rusage would count its parent's too. Linux only."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def command(path, flags, environment=None):
    """`ptyjax reconstruct` as a new process: its result, seconds and peak bytes."""
    with tempfile.TemporaryDirectory() as folder:
        output, began = Path(folder) / "result.h5", time.perf_counter()
        words = [sys.executable, "-m", "ptyjax", "reconstruct", path, "-o", output, "-q", *flags]
        process, memory = subprocess.Popen(words, stdout=subprocess.DEVNULL, env=environment), 0
        while process.poll() is None:
            memory = max(memory, peak_bytes(process))
            time.sleep(0.02)
        spent = time.perf_counter() - began
        return pj.load_result(output), spent, memory


def program_bytes(function, *arguments):
    """The memory that XLA plans for a program: arguments, results and scratch."""
    plan = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def check(name, value, most=float("inf"), least=-float("inf")):
    """Print a row of a Markdown table, and remember a miss."""
    met = least <= value <= most
    bounds = [f"{sign} {bound:g}" for sign, bound in (("≥", least), ("≤", most)) if abs(bound) != float("inf")]
    print(f"| {name} | {float(value):.4g} | {', '.join(bounds)}{'' if met else ' MISSED'} |", flush=True)
    if not met:
        _missed.append(name)


def run(description, *sections):
    """Run the sections named on the command line, or all. The exit status says whether every check was met."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(by_name)}")
    names = parser.parse_args().sections or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    print("| check | measured | goal |\n|---|---|---|")
    for name in names:
        by_name[name]()
    sys.exit(f"Missed: {'; '.join(_missed)}" if _missed else 0)
