"""CDTools on an open 2-D scan in ptyjax's layout, in the peers' environment.

    python -m benchmarks.peers.peer_cdtools SCAN.npz SECONDS [--fixed-probe] [--modes M] [--background]
        [--adam RATE] [--out OUT.npz]

It prints one JSON line an epoch: the solver's seconds so far (imports, reading and scoring are left out), and the error
against `truth` or, for measured data, the residual. CDTools needs an environment of its own:
`pip install torch==2.13.0 cdtools-py==0.3.2`.
"""

import argparse
import json
import time

import cdtools
import numpy as np
import torch

from benchmarks.cases import cases

parser = argparse.ArgumentParser()
parser.add_argument("scan")
parser.add_argument("seconds", type=float)
parser.add_argument("--fixed-probe", action="store_true")
parser.add_argument("--modes", type=int, default=1)
parser.add_argument("--background", action="store_true", help="fit a detector background too")
parser.add_argument("--adam", type=float, help="use Adam at this rate, on batches of 16, in place of L-BFGS")
parser.add_argument("--positions", action="store_true", help="correct the positions")
parser.add_argument("--weights", action="store_true", help="fit each frame's intensity")
parser.add_argument("--passes", type=int, default=10**6)
parser.add_argument("--out")
args = parser.parse_args()

scan = dict(np.load(args.scan))
counts = scan["intensities"].astype("float32")
counts = counts if scan["centered"] else np.fft.fftshift(counts, axes=(1, 2))
margin = 12 * args.positions
positions = scan["positions"] - np.floor(scan["positions"].min(axis=0)) + margin
probe = scan["probe"]
if not args.fixed_probe:
    probe = probe * np.sqrt(counts.sum(axis=(1, 2)).mean()) / np.linalg.norm(probe)
noise = np.random.default_rng(0).normal(size=(args.modes - 1, *probe.shape))
probe = np.concatenate([probe[None], 0.05 * probe * noise])

basis = torch.tensor([[1.0, 0], [0, 1], [0, 0]])  # a translation (x, y, 0) is then (row, column) in pixels
geometry = dict(distance=1.0, basis=basis, corner=torch.zeros(3))
translations = np.pad(positions, ((0, 0), (0, 1))).astype("float32")
good = torch.as_tensor(~scan["mask"]) if "mask" in scan else None
dataset = cdtools.datasets.Ptycho2DDataset(translations, counts, wavelength=1.0, detector_geometry=geometry, mask=good)
start = np.ones(np.floor(positions.max(axis=0)).astype(int) + probe.shape[1:] + margin)
amplitude = torch.full(counts.shape[1:], 0.1 if args.background else 1e-6)
more = dict(translation_offsets=torch.zeros(len(counts), 2)) if args.positions else {}
more |= dict(weights=torch.ones(len(counts))) if args.weights else {}
model = cdtools.models.FancyPtycho(1.0, geometry, basis, probe, start, background=amplitude, mask=good, **more)
model.background.requires_grad = args.background
model.probe.requires_grad = not args.fixed_probe

if args.adam:
    epochs = cdtools.reconstructors.AdamReconstructor(model, dataset).optimize(
        10**6, lr=args.adam, batch_size=16, thread=False
    )
else:
    epochs = cdtools.reconstructors.LBFGSReconstructor(model, dataset).optimize(
        10**6, lr=1.0, history_size=10, line_search_fn="strong_wolfe", calculation_width=64, thread=False
    )

spent, passes = 0.0, 0
while spent < args.seconds and (passes := passes + 1) <= args.passes:
    began = time.perf_counter()
    next(epochs)
    spent += time.perf_counter() - began
    result = dict(
        object=model.obj.detach().numpy(), probe=(model.probe * model.probe_norm).detach().numpy(), positions=positions
    )
    if args.positions:
        result["positions"] = positions + model.translation_scale.item() * model.translation_offsets.detach().numpy()
    if args.background:
        background = model.background.detach().numpy() ** 2
        result["background"] = background if scan["centered"] else np.fft.ifftshift(background)
    if "true_positions" in scan:  # The caller scores these.
        score = {}
    elif "truth" in scan:
        lit = cases.illuminated(scan["probe"], scan["positions"], scan["truth"].shape)
        score = {"error": cases.relative_error(result["object"], scan["truth"], lit)}
    else:
        score = {"residual": cases.residual(scan, result)}
    print(json.dumps({"seconds": round(spent, 2), **{name: float(v) for name, v in score.items()}}), flush=True)
if args.out:
    np.savez(args.out, **result)
