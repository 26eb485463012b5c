"""The folder in which the command keeps its compiled programs. Nothing here imports JAX.

It holds code, so like JAX's own cache it must be one that the user trusts.
"""

import contextlib
import os
import sys
import warnings
from pathlib import Path

PROGRAM_SUFFIX = ".program"
_MOST_BYTES = 2**28

_folder: Path | None = None


def cache_folder() -> Path | None:
    """None unless the command has opened one."""
    return _folder


def open_cache() -> None:
    """Keep compiled programs, where the user has JAX's cache if anywhere, unless JAX is already in use."""
    global _folder
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if "jax" in sys.modules or given == "" or "://" in (given or ""):
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ptyjax"))
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _folder = folder
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            # A killed run can leave half an entry. JAX then compiles again, and need not say so.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            # In a folder that the user has named, JAX's entries may be those of other programs.
            evict(folder, [f"*{PROGRAM_SUFFIX}"] if given else [f"*{PROGRAM_SUFFIX}", "*-cache"])


def evict(folder: Path, patterns: list[str]) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit, which JAX's setting gives."""
    stated = os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", "")
    room = int(stated) if stated.isdecimal() else _MOST_BYTES
    entries = [(path.stat(), path) for pattern in patterns for path in folder.glob(pattern)]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)
