import os
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from test_real_scans import beam, expose, sample

import ptyjax as pj
from ptyjax.cli.main import main
from ptyjax.cli.series import result_names


def test_a_series_carries_the_probe_survives_a_failure_and_skips_what_is_done(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["a.npz", "bad\x1b[31m$x^$.npz", "c.npz"]
    for name, wider in (("a", 0), ("c", 2)):
        positions = ref.grid((10, 10), 4) + rng.uniform(0, 2 + wider, (100, 2))
        counts = rng.poisson(expose(sample(rng), beam(), positions))
        np.savez(name, intensities=counts, positions=positions - positions.min(axis=0) // 1, centered=True)
    Path(names[1]).write_text("half a scan")

    assert main(["reconstruct", *names, "-o", "out", "-q"]) == 1
    said = capsys.readouterr()
    assert "1 of 3 scans failed" in said.err and "\x1b" not in said.out + said.err
    assert [line.split()[1] for line in said.out.splitlines()[-3:]] == ["done", "failed", "done"]
    first, second = (pj.load_result(f"out/{name}.h5") for name in "ac")
    assert "begun from the scan before" in second.choices and second.history[0] < 1.5 * first.history[0]
    for result in (first, second):
        assert result.status == 0 and result.noise_ratio < 1.1
        np.testing.assert_array_equal(np.floor(result.positions.max(axis=0)) + 32, result.object.shape)

    written = os.stat("out/a.h5").st_mtime_ns
    os.utime("c.npz")
    assert main(["reconstruct", "a.npz", "c.npz", "-o", "out/", "-q"]) == 0
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[-2:]] == ["skipped", "done"]
    assert os.stat("out/a.h5").st_mtime_ns == written


def test_scans_with_one_name_get_results_of_their_own():
    scans = ["1/data.h5", "2/data.h5", "b.npz", "b.cxi", "c.cxi"]
    assert result_names(list(map(Path, scans))) == ["1-data", "2-data", "b-npz", "b-cxi", "c"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [("a b -o r.h5", "need a folder"), ("a ./a -o out/", "twice"), ("a b -o out/ --start r.h5", "--probe")],
)
def test_a_series_that_cannot_work_is_refused(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["reconstruct", *words.split()]) == 2
    assert cause in capsys.readouterr().err
