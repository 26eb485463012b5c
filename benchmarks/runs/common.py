"""What the benchmarks share: timing, and a table of figures with the limits that catch a relapse."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import ptyjax as pj
from benchmarks.cases import scans

PICTURES = Path(__file__).resolve().parents[2] / "docs" / "pictures"
NO_TRIALS = dict(modes=1, slices=1, refine_positions=False, motion=False, varying_probe=False, blur=False, tails=False)
_beyond = []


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


def measured(words, environment=None, folder=None):
    """The seconds and the peak bytes of a new process."""
    began = time.perf_counter()
    process, memory = subprocess.Popen(words, stdout=subprocess.DEVNULL, env=environment, cwd=folder), 0
    while process.poll() is None:
        memory = max(memory, peak_bytes(process))
        time.sleep(0.02)
    return time.perf_counter() - began, memory


def command(path, flags, environment=None, python=sys.executable):
    """`ptyjax reconstruct` as a new process: its result, seconds and peak bytes."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.h5"
        cost = measured([python, "-Pm", "ptyjax", "reconstruct", path, "-o", output, "-q", *flags], environment)
        return pj.load_result(output), *cost


def series_seconds(python, verb, files, first):
    """The time of a command on these files, once a run on the `first` few has filled its cache of programs."""
    with tempfile.TemporaryDirectory() as folder:
        for name, some in (("first", files[:first]), ("all", files)):
            output = f"{folder}/{name}" + (".h5" if verb == "tomography" else "/")
            began = time.perf_counter()
            words = [python, "-Pm", "ptyjax", verb, *some, "-q", "-o", output]
            subprocess.run(words, env=with_cache_in(folder), stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - began


def with_cache_in(folder):
    """The environment in which a command keeps its compiled programs there."""
    return {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | {
        "XDG_CACHE_HOME": folder
    }


def python_of(variable, what):
    """The Python of another environment, which the user names."""
    if not (python := os.environ.get(variable)):
        raise scans.Unavailable(f"set {variable} to a Python that has {what}")
    return python


def arrays(result):
    """What `scoring` needs of a result."""
    names = ("object", "probe", "positions", "slices")
    return {name: np.asarray(value) for name in names if (value := getattr(result, name, None)) is not None}


def program_bytes(function, *arguments):
    """The memory that XLA plans for a program: arguments, results and scratch."""
    plan = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def check(name, value, most=float("inf"), least=-float("inf")):
    """Print a row of a Markdown table, and remember a figure that is beyond its limit."""
    met = least <= value <= most
    bounds = [f"{sign} {bound:g}" for sign, bound in (("≥", least), ("≤", most)) if abs(bound) != float("inf")]
    print(f"| {name} | {float(value):.4g} | {', '.join(bounds)}{'' if met else ' FAILED'} |", flush=True)
    if not met:
        _beyond.append(name)


def fourth(title, names, rows, limits):
    """Check the fourth best of five seeds, for each column of their rows."""
    for name, values, most in zip(names, np.array(rows, float).T, limits, strict=True):
        check(f"`{title}`: the fourth best {name} of {values.round(4)}", sorted(values)[3], most)


def skip(name, reason):
    """Print the row of something that could not be measured."""
    print(f"| {name} | skipped: {reason} | |", flush=True)


def parse(parser, choices):
    """Add what every benchmark takes to a parser, and parse. `names` holds those of `choices` to run."""
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(choices)} (default: all)")
    parser.add_argument("--scans", metavar="FOLDER", help=f"the measured scans' folder (default: ${scans.VARIABLE})")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(choices):
        parser.error(f"no such name: {', '.join(sorted(unknown))}")
    if arguments.scans:
        if not Path(arguments.scans).is_dir():
            parser.error(f"--scans: {arguments.scans} is not a folder")
        os.environ[scans.VARIABLE] = arguments.scans
    arguments.names = arguments.names or list(choices)
    return arguments


def tabulate(names, measure):
    """Call `measure` on each name under the table's heading, and return what it gave for those not skipped."""
    print("| check | measured | limit |\n|---|---|---|")
    found = {}
    for name in names:
        try:
            found[name] = measure(name)
        except scans.Unavailable as reason:
            skip(name, reason)
    return found


def finish():
    """Exit, with a status that says whether every figure was within its limit."""
    sys.exit(f"Beyond the limit: {'; '.join(_beyond)}" if _beyond else 0)


def run(description, *sections):
    """Run the sections named on the command line, or all."""
    by_name = {section.__name__: section for section in sections}
    tabulate(parse(argparse.ArgumentParser(description=description), by_name).names, lambda name: by_name[name]())
    finish()
