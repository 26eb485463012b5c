"""Compiles the CPU kernel into the package. Without a working C++ compiler, the package is built without it."""

import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = Path(__file__).parent / "ptyjax" / "kernel"
# Each set of instructions has a library of its own, so that no inline function of one can end up in the other.
WIDER = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
INSTRUCTIONS = {"baseline": []} | (WIDER if platform.machine() == "x86_64" else {})
INSTRUCTION_FLAGS = ("-march", "-mcpu", "-mavx", "-mfma", "-msse", "-mssse", "-mbmi", "-mf16c")
FLAGS = [
    "-std=c++17",
    "-O3",
    "-fno-math-errno",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    "-Wall",
    "-Wextra",
    "-Wshadow",
    "-Wno-psabi",
]


def compile_kernel(into: Path) -> list[Path]:
    """The libraries that could be built. CXX and CXXFLAGS are honoured, but for flags that choose instructions."""
    jaxlib = importlib.util.find_spec("jaxlib")
    headers = Path(jaxlib.origin).parent / "include" if jaxlib and jaxlib.origin else FOLDER
    compiler, more = (shlex.split(os.environ.get(name, usual)) for name, usual in (("CXX", "c++"), ("CXXFLAGS", "")))
    # Each library must run on every CPU that has its instructions, whichever this one has.
    more = [flag for flag in more if not flag.startswith(INSTRUCTION_FLAGS)]
    running = {}
    for name, flags in INSTRUCTIONS.items():
        (library := into / f"lib{name}.so").unlink(missing_ok=True)
        words = [*compiler, *FLAGS, *flags, *more, "-isystem", headers, FOLDER / "calls.cc", "-o", library]
        try:
            running[library] = subprocess.Popen(words)
        except OSError as error:
            print(f"ptyjax: cannot run the C++ compiler: {error}", file=sys.stderr)
    return [library for library, process in running.items() if process.wait() == 0]


class Kernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        if not (libraries := compile_kernel(FOLDER)):
            return self.app.display_warning("ptyjax: the CPU kernel was not built, so XLA will do its work")
        build_data["artifacts"] += [f"ptyjax/kernel/{library.name}" for library in libraries]
        # The libraries use no Python, so one wheel serves every version of it.
        build_data["tag"] = f"py3-none-{sysconfig.get_platform().replace('-', '_').replace('.', '_')}"
        build_data["pure_python"] = False


if __name__ == "__main__":
    sys.exit(len(compile_kernel(Path(sys.argv[1]) if sys.argv[1:] else FOLDER)) < len(INSTRUCTIONS))
