"""Joining the other processes of a run on several machines."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator

import jax

from ..data.devices import in_any_process
from ..errors import InputError
from .failure import explain, report_failure


@contextlib.contextmanager
def joined(arguments: Namespace) -> Iterator[None]:
    """Start `jax.distributed` if the flags ask for it. What they leave out, JAX takes from Slurm, MPI or a TPU pod."""
    address = arguments.coordinator
    count = arguments.processes
    own = arguments.process
    if not arguments.distributed and (address, count, own) == (None, None, None):
        yield
        return
    if not arguments.distributed and None in (address, count, own):
        raise InputError("give --coordinator, --processes and --process together, or --distributed under a scheduler")
    if None not in (count, own) and not 0 <= own < count:
        raise InputError(f"--process must be from 0 to {count - 1}, not {own}")
    host, _, port = (address or "host:1").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, not {address!r}")
    try:
        local = address if host in ("localhost", "127.0.0.1", "[::1]") else None
        jax.config.update("jax_enable_preemption_service", False)  # It would take SIGTERM for itself.
        jax.distributed.initialize(address, count, own, coordinator_bind_address=local)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes; see --coordinator, --processes and --process: {error}"
        ) from None
    try:
        _outlive_coordinator()
        yield
        jax.distributed.shutdown()
    except BaseException as error:
        if explain(error) is None:
            raise
        os._exit(report_failure(error))  # An ordinary exit would wait for the others, while they wait for this one.


def _outlive_coordinator() -> None:
    """JAX aborts every process the moment that process 0 dies, which leaves no time for a checkpoint.

    CPUs need the coordinator only to connect, and their next sum notices any loss. So they connect, and leave it.
    """
    if jax.default_backend() == "cpu":
        in_any_process(False)
        jax.distributed.shutdown()
