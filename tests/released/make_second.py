"""Write the files of `second/`, as make.py does for the first release:

PYTHONPATH=CHECKOUT_OF_59921be python make_second.py
"""

import json
import os
from pathlib import Path

import interface
from make import interrupt, run

FLAGS = "--positions logged.npy --position-unit px --pixel-size 10nm --wavelength 1A"
FLAGS += " --modes 2 --refine-positions --blur --varying-probe --no-motion --no-tails --slices 2"
EXPERIMENT = "--energy 8keV --detector 16 --pixel-size 20nm --semi-angle 1.2mrad --step 60nm --dose 20/nm2"

if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    Path("second").mkdir(exist_ok=True)
    interrupt(f"reconstruct scan.npz -o second/effects.h5 -q {FLAGS}", "refining", 2)
    run(f"design -o second/experiment.json {EXPERIMENT} --specimen chip --vary defocus=0um:40um")
    for path in Path("second").glob("*.png"):
        path.unlink()
    entries = sorted((interface.names() | interface.flags()).items())
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    Path("second/interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
