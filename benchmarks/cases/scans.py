"""The measured scans, which are other people's data and not in the repository. See docs/measured-scans.md."""

import hashlib
import os
from pathlib import Path

VARIABLE = "PTYJAX_SCANS"
STAR, NEAR_FIELD, ELECTRONS = "siemens-star-small.npz.bz2", "PETRAIII_P25_Near_Field_Ptycho.cxi", "stem-40x40.npz"
FEW_FRAMES = "aps-20-frames.npz"
BLOOD = "blood-smear.npz"
CELLS = "cells-120.mat", "cells-140.mat"
SHA256 = {
    CELLS[0]: "405404adb2f5e3ee5a78909725458537cda03dcb47d5a7ac76ba1da81a4bd5d5",
    CELLS[1]: "28defa6d1db69ee5905d64b3d328347746e43214caa42f353306cecf41306f3e",
    BLOOD: "30bc284d8614ba9162800c8f97051938b76360f7d4e50b7d2b7e6a94f2afb0bd",
    FEW_FRAMES: "df1526727f30bb3c2f3b19ae9a2625575b37975864509aaed49c9414f1c1b0e4",
    STAR: "dbce7715c1d4a7c28a48f684dacc7d343fbc5d06fe993d6ea31714ffb5c68d3d",
    NEAR_FIELD: "561a0373e502d99efe4b6670d71f96ff330f3ac437277674f32c9c175dd966d3",
    ELECTRONS: "b3874f57621288f6d9438f207232b14a2c40a84a41843fa1317b913e8b1cc053",
}


class Unavailable(Exception):
    """A reason to skip: something that the user must supply is absent."""


def find(name):
    """The path of a scan. One that is absent may be skipped; one with other contents is an error."""
    if not (folder := os.environ.get(VARIABLE)):
        raise Unavailable(f"{name} is needed: set {VARIABLE} to its folder (see docs/measured-scans.md)")
    path = Path(folder).expanduser().resolve() / name
    if not path.is_file():
        raise Unavailable(f"{name} is not in {folder} (see docs/measured-scans.md)")
    if (found := hashlib.sha256(path.read_bytes()).hexdigest()) != SHA256[name]:
        raise ValueError(f"{path} has the SHA-256 {found}, not {SHA256[name]}")
    return path
