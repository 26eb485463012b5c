"""Pty-Chi on a scan, in the peers' environment. Prints a JSON line an epoch: the solver's seconds, and its score."""

import argparse
import json
import logging
import sys
import time
from unittest import mock

import numpy as np

from benchmarks.cases import cases

# torchvision does not load beside the CPU build of torch, and serves only a blur that these runs never ask for.
sys.modules["torchvision"] = sys.modules["torchvision.transforms"] = mock.NonCallableMock(GaussianBlur=None)
MARGIN = 4


def build(scan, arguments, corners):
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    options = api.LSQMLOptions() if arguments.method == "lsqml" else api.RPIEOptions()
    options.data_options.fft_shift = bool(scan["centered"])
    options.reconstructor_options.default_device = api.Devices.CPU
    options.reconstructor_options.batch_size = arguments.batch
    options.reconstructor_options.random_seed = 0
    options.probe_options.optimizable = not arguments.fixed_probe
    options.object_options.remove_object_probe_ambiguity.enabled = not arguments.fixed_probe
    if arguments.method == "lsqml":
        options.reconstructor_options.momentum_acceleration_gain = arguments.momentum
        options.reconstructor_options.rescale_probe_intensity_in_first_epoch = False
    counts, side = scan["intensities"].astype("float32"), np.array(scan["probe"].shape)
    probe = scan["probe"]
    if not arguments.fixed_probe:
        probe = probe * np.sqrt(counts.sum(axis=(1, 2)).mean()) / np.linalg.norm(probe)
    noise = np.random.default_rng(0).normal(size=(arguments.modes - 1, *side))
    # Its transform is not unitary, and its positions are those of a patch's centre.
    probe = np.concatenate([probe[None], 0.05 * probe * noise]) / np.sqrt(side.prod())
    options.object_options.determine_position_origin_coords_by = api.ObjectPosOriginCoordsMethods.SPECIFIED
    options.object_options.position_origin_coords = list(MARGIN + (side - 1) / 2)
    return PtychographyTask(
        options,
        diffraction_data=counts,
        object_data=np.ones((1, *(np.floor(corners.max(axis=0)).astype(int) + side + 2 * MARGIN)), "complex64"),
        probe_data=probe[None].astype("complex64"),
        probe_position_y_px=corners[:, 0].astype("float32"),
        probe_position_x_px=corners[:, 1].astype("float32"),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan")
    parser.add_argument("seconds", type=float)
    parser.add_argument("--fixed-probe", action="store_true")
    parser.add_argument("--modes", type=int, default=1)
    parser.add_argument("--method", choices=["lsqml", "rpie"], default="lsqml")
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--momentum", type=float, default=0.0)
    arguments = parser.parse_args()
    scan = dict(np.load(arguments.scan))
    corners = scan["positions"] - np.floor(scan["positions"].min(axis=0))
    task, spent = build(scan, arguments, corners), 0.0
    logging.disable(logging.WARNING)
    while spent < arguments.seconds:
        began = time.perf_counter()
        task.run(1)
        spent += time.perf_counter() - began
        x, probe = (task.get_data_to_cpu(name, as_numpy=True)[0] for name in ("object", "probe"))
        x = x[MARGIN:-MARGIN, MARGIN:-MARGIN]
        if "truth" in scan:
            lit = cases.illuminated(scan["probe"], scan["positions"], scan["truth"].shape)
            score = {"error": cases.relative_error(x, scan["truth"], lit)}
        else:
            result = {"object": x, "probe": probe * np.sqrt(probe[0].size), "positions": corners}
            score = {"residual": cases.residual(scan, result)}
        print(json.dumps({"seconds": spent} | {name: float(value) for name, value in score.items()}), flush=True)


if __name__ == "__main__":
    main()
