"""A designed experiment as a JSON file, in SI units."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...design.experiment import PARAMETERS, Experiment
from ...errors import InputError, naming
from .atomic import replacing

FORMAT_VERSION = 1
_NUMBERS = (*PARAMETERS, "pixel_size", "dose", "field")


def save_experiment(experiment: Experiment, path: Path, more: dict[str, Any]) -> None:
    """With further entries, such as what was predicted."""
    beam = "wavelength" if experiment.voltage is None else "voltage"
    entries = {"experiment_version": FORMAT_VERSION} | more
    entries |= {name: float(getattr(experiment, name)) for name in (*_NUMBERS, beam)}
    entries |= {"detector": experiment.detector, "spiral": experiment.spiral}
    entries |= {"masked_pixels": np.argwhere(experiment.mask).tolist()}
    if experiment.phase_plate is not None:
        entries["phase_plate"] = np.asarray(experiment.phase_plate, float).round(4).tolist()
    if experiment.pupil is not None:
        pupil = np.asarray(experiment.pupil, complex)
        entries |= {"pupil_angle": float(experiment._pupil_angle)}
        entries |= {"pupil": np.stack([pupil.real, pupil.imag]).round(4).tolist()}
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    with replacing(path) as file:
        file.write(f"{{\n{lines}\n}}\n".encode())


def load_experiment(path: Path, **stated: Any) -> tuple[Experiment, str | None]:
    """The experiment, with any arguments that overrule the file's, and the specimen that it was designed for."""
    with naming(path):
        try:
            entries = json.loads(path.read_bytes())
            if entries["experiment_version"] != FORMAT_VERSION:
                raise InputError(f"has 'experiment_version' {entries['experiment_version']}: upgrade ptyjax")
            beam = () if {"voltage", "energy", "wavelength"} & set(stated) else ("voltage", "wavelength")
            names = (*_NUMBERS, *beam, "detector", "spiral", "phase_plate")
            given = {name: entries[name] for name in names if name in entries} | stated
            angle = given["semi_angle"]
            if "pupil" in entries:
                given |= {"pupil": np.tensordot([1, 1j], entries["pupil"], 1), "semi_angle": entries["pupil_angle"]}
            if entries.get("masked_pixels") and "mask" not in given:
                given["mask"] = np.zeros(Experiment(**given).detector, bool)
                given["mask"][*np.transpose(entries["masked_pixels"])] = True
            specimen = entries.get("specimen")
            return Experiment(**given).replace(semi_angle=angle), None if specimen is None else str(specimen)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        except InputError:
            raise
        except (KeyError, TypeError, IndexError, ValueError, RecursionError) as error:
            raise InputError(f"is not an experiment from `ptyjax design`: {type(error).__name__}: {error}") from None
