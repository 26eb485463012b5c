"""SIGTERM, which is how a scheduler ends a job."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import writers as w

import ptyjax as pj
from ptyjax.cli import checkpoint, solving
from ptyjax.cli.main import main

COMMAND = "reconstruct scan.npz -o result.h5 --fixed-probe".split()


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(pj.__file__).parents[1]))
    w.native("scan.npz", probe=w.PROBE)


@pytest.fixture
def launch(tmp_path_factory):
    running = []

    def python(*words):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp())}
        running.append(subprocess.Popen([sys.executable, *words], env=environment, text=True, stderr=subprocess.PIPE))
        return running[-1]

    yield python
    for process in running:
        process.kill()
        process.wait()
        process.stderr.close()


def at_pass_3(monkeypatch, action):
    def listening(*given):
        return checkpoint.checkpoints(*given[:-1], lambda now: now.passes == 3 and action())

    monkeypatch.setattr(solving, "checkpoints", listening)


def terminate():
    assert callable(signal.getsignal(signal.SIGTERM))  # Or it would end the tests.
    signal.raise_signal(signal.SIGTERM)


def test_a_fit_is_saved_even_if_the_signal_comes_twice(monkeypatch, capsys):
    before = signal.getsignal(signal.SIGTERM)
    at_pass_3(monkeypatch, lambda: (terminate(), terminate()))
    assert main(COMMAND) == 143
    assert capsys.readouterr().err == "ptyjax: terminated; saved result.checkpoint.h5; add --resume to go on from it\n"
    saved = pj.load_result("result.checkpoint.h5")
    assert saved.status & pj.Status.UNFINISHED and len(saved.history) == 3
    assert sorted(os.listdir()) == ["result.checkpoint.h5", "scan.npz"] and signal.getsignal(signal.SIGTERM) == before


def test_a_signal_after_the_last_pass_waits_for_the_result(monkeypatch, capsys):
    write = solving.write_result
    monkeypatch.setattr(solving, "write_result", lambda *given: (terminate(), write(*given)))
    assert main([*COMMAND, "--resolution"]) == 143
    assert "its result is written" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["result.h5", "scan.npz"] and pj.load_result("result.h5").status == 0


# With no fit to save: inside a call that does not come back to Python, while a file with a name is half written.
STUCK = """
import hashlib, pathlib, sys
from ptyjax.cli import main
from ptyjax.io.writing import atomic

def stuck():
    with atomic.replacing(pathlib.Path("result.png")) as file:
        file.write(b"half")
        print("writing", file=sys.stderr, flush=True)
        hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)

atomic._open_nameless, main.main = lambda folder: None, stuck
main.program()
"""


def test_outside_a_fit_it_stops_at_once_and_leaves_only_whole_files(launch):
    Path("result.png").write_text("earlier")
    process = launch("-c", STUCK)
    assert process.stderr.readline() == "writing\n" and len(os.listdir()) == 3
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.2)
    process.terminate()
    assert process.wait(20) == 143 and process.stderr.read() == "ptyjax: terminated\n"
    assert sorted(os.listdir()) == ["result.png", "scan.npz"] and Path("result.png").read_text() == "earlier"


# The command, in which process 1 gets the signal after pass 3, and process 0 only while it saves.
STAGGERED = """
import os, signal, sys
from ptyjax.cli import main

def stage(arguments):
    from ptyjax.cli import checkpoint, solving

    def terminate():
        os.kill(os.getpid(), signal.SIGTERM)

    def heard(now):
        if now.passes == 3 and arguments.process == 1:
            terminate()

    save = checkpoint.write_result
    checkpoint.write_result = lambda *given: (print("saving", file=sys.stderr), terminate(), save(*given))
    solving.checkpoints = lambda *given: checkpoint.checkpoints(*given[:-1], heard)

keep = main.open_cache
main.open_cache = lambda: (keep(), stage(main.build_parser().parse_args()))
sys.exit(main.program())
"""


def test_two_processes_stop_together_and_the_first_saves(launch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    flags = [*COMMAND, *meeting, "--checkpoint-every", "1000"]
    processes = [launch("-c", STAGGERED, *flags, "--process", own) for own in "01"]
    said = [process.communicate(timeout=200)[1] for process in processes]
    assert [process.returncode for process in processes] == [143, 143], said
    assert all("add --resume" in text and "Traceback" not in text for text in said)
    assert [text.count("saving") for text in said] == [1, 0]
    assert sorted(os.listdir()) == ["result.checkpoint.h5", "scan.npz"]
    saved = pj.load_result("result.checkpoint.h5")
    assert len(saved.history) == 3 and np.isfinite(saved.object).all()
