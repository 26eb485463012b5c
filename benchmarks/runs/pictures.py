"""The manual's pictures of the star, of an LED array, and of the usual failures."""

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, scans
from benchmarks.runs import status
from benchmarks.runs.common import PICTURES, check, run
from ptyjax.analysis.view import view_for
from ptyjax.plots.panels import new_figure, show_object, show_real


def star():
    pj.plot(pj.load(scans.find(scans.STAR)).reconstruct()).savefig(PICTURES / "star.jpg", dpi=70)


def blood():
    data = pj.load(scans.find(scans.BLOOD))
    result, (figure, (row,)) = data.reconstruct(), new_figure(1, 3, 3.6)
    check(f"The blood smear, with a residual of {result.residual:.4f}: its status", result.status, 0)
    upsampling = len(result.object) // data.intensities.shape[1]
    middle = (slice(40 * upsampling, 88 * upsampling),) * 2
    show_real(row[0], data.intensities[0, 40:88, 40:88], "the middle LED's image")
    show_real(row[1], abs(np.asarray(result.object))[middle], "amplitude")
    show_real(row[2], np.angle(result.object)[middle], "phase (rad)")
    figure.savefig(PICTURES / "blood.jpg", dpi=80)


def failures():
    changes = {
        "right": status.whole,
        "frames out of step": status.miscounted,
        "stage errors not fitted": status.withheld,
        "few photons": status.dim,
    }
    figure, (row,) = new_figure(1, len(changes), 2.7)
    for axes, (title, change) in zip(row, changes.items(), strict=True):
        result = status.solved(*change(cache.instrument_case("zone-plate"), np.random.default_rng(0)))
        show_object(
            axes, np.angle(result.object), f"{title}\n{pj.Status(int(result.status)).name or 'OK'}", view_for(result)
        )
    figure.savefig(PICTURES / "failures.jpg", dpi=80)


if __name__ == "__main__":
    run(__doc__, star, blood, failures)
