"""Write the files of `third/`, as make.py does for the first release:

PYTHONPATH=CHECKOUT_OF_52a156e python make_third.py
"""

import json
import os
from pathlib import Path

import interface
from make import run

FLAGS = "--positions logged.npy --position-unit px --pixel-size 10nm --wavelength 1A"
FLAGS += " --modes 2 --refine-positions --blur --varying-probe --motion --source --background --frame-scale"

if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    Path("third").mkdir(exist_ok=True)
    run(f"reconstruct scan.npz -o third/effects.npz -q {FLAGS}")
    Path("third/effects.png").unlink()
    entries = sorted((interface.names() | interface.flags()).items())
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    Path("third/interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
