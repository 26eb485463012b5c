"""The flag `--settings`: the flags that made an earlier result, used again."""

import json
import os
from argparse import Namespace
from pathlib import Path

from ..errors import InputError, naming
from ..io.options import RIVALS
from ..io.writing.results import read_entries

# These say where a run's output goes and where it runs, and not what it computes.
_OF_ONE_RUN = ("command", "scan", "output", "export", "quiet", "resume", "checkpoint_every")
_OF_ONE_RUN += ("distributed", "coordinator", "processes", "process")  # type: ignore[assignment]


def with_settings(arguments: Namespace, result: Path) -> Namespace:
    """What is on the command line wins, also over a flag that it excludes. With no scan, it is the result's own."""
    with naming(result):
        entries = read_entries(result)
        origin = json.loads(entries.get("origin", "{}"))
        recorded = json.loads(entries["settings"])
        if "solver" not in recorded:
            raise InputError("records no flags, since the command did not make it")
    # A result's settings have the centring that was found, and its origin has files by their absolute paths.
    flags = {name: value for name, value in recorded.items() if name != "centered"} | origin.get("flags", {})
    flags |= origin.get("later_flags", {})  # Those that `show --save` has applied since.
    own_scan = origin.get("path") or recorded["scan"]
    scan = arguments.scan or Path(own_scan)
    overruled = {name for group in RIVALS if arguments.given & set(group) for name in group} | arguments.given
    if os.path.realpath(scan) != os.path.realpath(own_scan):
        overruled.add("start")
    taken = {
        name: value for name, value in flags.items() if name in arguments and name not in {*_OF_ONE_RUN, *overruled}
    }
    return Namespace(**vars(arguments) | taken | {"scan": scan})
