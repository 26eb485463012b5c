"""One tiny scan in the files that instruments and other programs write, each with its right reading.

    python -m benchmarks.cases.format_cases DIR [SEED]     writes the cases; needs ptyjax[formats]
    python -m benchmarks.cases.format_cases --check DIR    reads each, and prints ok or FAIL; needs only ptyjax

A case's `expected.json` has the `file` that a user names, and the `flags` that they must add. With `refusal`, an error
or a note must contain one of those words. Otherwise `expected.npz` has `intensities`, `positions` (pixels, up to an
offset) and, where they are known, `mask` (true is bad), `wavelength`, `pixel_size` (SI), `probe` and `near_field`.
With `locked`, a writer holds the file meanwhile. With `export`, that result is exported as CXI, and the export is read.
"""

import fcntl
import json
import sys
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import tifffile

ROWS, COLUMNS, STEP, SIZE = 6, 5, 3, 16
POSITIONS, CUBE = STEP * np.indices((ROWS, COLUMNS)).reshape(2, -1).T, (ROWS, COLUMNS, SIZE, SIZE)
RASTER = ["--raster", str(ROWS), str(COLUMNS), "--step", f"{STEP}px"]
# X-rays of 8 keV, and electrons of 300 keV, in SI units.
WAVELENGTH, DISTANCE, PITCH, JOULES = 1.5498025e-10, 2.0, 75e-6, 8e3 * 1.602176634e-19
PIXEL = WAVELENGTH * DISTANCE / (SIZE * PITCH)
ELECTRON_WAVELENGTH, ELECTRON_PIXEL = 1.9687489e-12, 2e-11
XRAYS = dict(wavelength=WAVELENGTH, pixel_size=PIXEL)
ELECTRONS = dict(wavelength=ELECTRON_WAVELENGTH, pixel_size=ELECTRON_PIXEL)
DETECTOR, SOURCE, SAMPLE = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1", "entry_1/sample_1"
TRANSLATION = np.c_[POSITIONS[:, ::-1] * PIXEL, np.zeros(len(POSITIONS))]
PTYLAB = dict(encoder=POSITIONS * PIXEL, wavelength=[WAVELENGTH], dxd=[PITCH], zo=[DISTANCE])


def modes(size=SIZE):
    """Three probes, none of which has any symmetry."""
    row, col = (np.indices((size, size)) - size / 2) / (size / 4)
    probe = np.exp(-((row**2 + 1.6 * col**2) ** 2) + 1j * size / 16 * (row**2 + 0.5 * col**3 + 0.4 * row**3 + row))
    return np.stack([probe, 0.3 * row * probe, 0.2 * col * probe]).astype("complex64")


def frames(rng, size=SIZE):
    """Centred counts that fit into 12 bits."""
    sample, probe = np.exp(0.4j * rng.normal(size=POSITIONS.max(axis=0) + size)), modes(size)[0]
    waves = [sample[row : row + size, col : col + size] * probe for row, col in POSITIONS]
    light = np.fft.fftshift(abs(np.fft.fft2(waves)) ** 2, (1, 2))
    return rng.poisson(light * 3000 / light.max()).astype("uint16")


def hdf5(path, entries):
    """A key "path@name" is an attribute, and a pair is a value with its units. Returns the file's name."""
    with h5py.File(path, "a") as file:
        for key, value in entries.items():
            key, _, attribute = key.partition("@")
            if attribute:
                (file[key] if key in file else file.create_group(key)).attrs[attribute] = value
            elif isinstance(value, tuple):
                file.create_dataset(key, data=value[0]).attrs["units"] = value[1]
            elif isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(key, value)
            elif value is not None:
                file[key] = value
    return path.name


def bitshuffled(path, key, counts):
    import hdf5plugin  # Only here, so that a check cannot lend its filters to ptyjax.

    with h5py.File(path, "a") as file:
        file.create_dataset(key, data=counts, chunks=(1, *counts.shape[1:]), **hdf5plugin.Bitshuffle(cname="lz4"))


def cxi(folder, counts, changes=()):
    entries = {
        "cxi_version": 160, f"{SOURCE}/energy": JOULES, f"{DETECTOR}/data": counts, f"{DETECTOR}/distance": DISTANCE,
        f"{DETECTOR}/x_pixel_size": PITCH, f"{DETECTOR}/y_pixel_size": PITCH,
        f"{SAMPLE}/geometry_1/translation": TRANSLATION, "entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}/data"),
    }  # fmt: skip
    return dict(file=hdf5(folder / "scan.cxi", entries | dict(changes)), intensities=counts, **XRAYS)


def cxi_lost_source_case(folder, rng):
    """A missing source of a virtual dataset is named, not read as zeros."""
    counts, layout = frames(rng), h5py.VirtualLayout((30, SIZE, SIZE), "uint16")
    layout[:20] = h5py.VirtualSource(hdf5(folder / "part_1.h5", {"data": counts[:20]}), "data", counts[:20].shape)
    layout[20:] = h5py.VirtualSource("part_2.h5", "data", counts[20:].shape)
    return cxi(folder, layout) | dict(refusal=["part_2.h5"])


def cxi_lost_links_case(folder, rng):
    """The missing file that the mask and the dark frame link to is named."""
    links = {f"{DETECTOR}/{key}": h5py.ExternalLink("calibration.h5", key) for key in ("mask", "data_dark")}
    return cxi(folder, frames(rng), links) | dict(refusal=["calibration.h5"])


def cxi_reflection_case(folder, rng):
    """A surface at 60° to the beam, in CXI's direction cosines and as CDTools's normal, is not passed over."""
    key, sine = f"{SAMPLE}/geometry_1", np.sin(np.pi / 3)
    tilt = {f"{key}/orientation": [0.5, 0, -sine, 0, 1, 0], f"{key}/surface_normal": [sine, 0, 0.5]}
    return cxi(folder, frames(rng), tilt) | dict(refusal=["reflection", "tilt", "surface_normal"])


def cxi_basis_per_frame_case(folder, rng):
    """Basis vectors that are repeated for each frame count as one pair; here columns run along +x."""
    key, basis = f"{DETECTOR}/basis_vectors", np.tile([[0, -PITCH, 0], [PITCH, 0, 0]], (len(POSITIONS), 1, 1))
    case = cxi(folder, frames(rng), {key: basis, f"{key}@axes": "translation:dimension:coordinate"})
    return case | dict(positions=POSITIONS * [1, -1])


def cxi_pynx_dark_case(folder, rng):
    """PyNX's `dark` is subtracted, as `data_dark` is."""
    counts, dark = frames(rng), rng.integers(20, 60, (SIZE, SIZE), "uint16")
    return cxi(folder, counts + dark, {f"{DETECTOR}/dark": dark.astype("float32")}) | dict(intensities=counts)


def cxi_bitshuffle_case(folder, rng):
    """Frames that are compressed with bitshuffle and LZ4 read like any others."""
    bitshuffled(folder / "scan.cxi", f"{DETECTOR}/data", counts := frames(rng))
    return cxi(folder, counts, {f"{DETECTOR}/data": None})


def cxi_locked_case(folder, rng):
    """A file that its writer still locks is said to be in use, not damaged."""
    words = ["locked", "in use", "being written", "still open", "another program", "another process"]
    return cxi(folder, frames(rng)) | dict(locked=True, refusal=words)


def cxi_swmr_case(folder, rng):
    """A file that is marked as open for SWMR writing is read as a SWMR reader would."""
    h5py.File(folder / "scan.cxi", "w", libver="latest").close()
    case = cxi(folder, frames(rng))
    with h5py.File(folder / "scan.cxi", "r+", libver="latest") as file:
        file.swmr_mode = True
        while_open = (folder / "scan.cxi").read_bytes()
    (folder / "scan.cxi").write_bytes(while_open)
    return case


def nxcxi_ptycho_case(folder, rng):
    """The wavelength is from the beam's energy; the source's is that of the storage ring."""
    beam, moves = "entry_1/instrument_1/beam_1", h5py.SoftLink(f"/{DETECTOR}/translation")
    return cxi(folder, frames(rng), {
        "entry_1/definition": "NXcxi_ptycho", "entry_1@NX_class": "NXentry", f"{SOURCE}/name": "ring",
        f"{SOURCE}/energy": (JOULES * 3e9 / 8e3, "J"), f"{beam}/energy": (JOULES, "J"), f"{beam}@NX_class": "NXbeam",
        f"{beam}/incident_beam_energy": (JOULES, "J"), f"{beam}/incident_energy_spread": (JOULES * 1e-4, "J"),
        f"{DETECTOR}/distance": (DISTANCE, "m"), f"{DETECTOR}/translation": (TRANSLATION, "m"),
        f"{DETECTOR}/x_pixel_size": (PITCH, "m"), f"{DETECTOR}/y_pixel_size": (PITCH, "m"),
        f"{SAMPLE}/geometry_1/translation": moves, "entry_1/data_1/translation": moves,
    })  # fmt: skip


def export_case(folder, rng):
    """A CXI export of a cone-beam scan reads back in the near field, with the result's probe."""
    np.savez(
        folder / "result.npz", object=np.ones(POSITIONS.max(axis=0) + SIZE, "complex64"), probe=modes(), status=0,
        positions=POSITIONS * 1.0, misfit=0.1, noise=1.0, noise_ratio=1.0, history=[0.1], solver="auto", choices="[]",
        settings="{}", detector=(SIZE, SIZE), positions_refined=False, short_lag_stages_left=0, format_version=1,
    )  # fmt: skip
    pixel, flags = PITCH / (1 + DISTANCE / 0.01), ["--focus-distance", "10mm"]
    case = cxi(folder, frames(rng), {f"{SAMPLE}/geometry_1/translation": TRANSLATION * pixel / PIXEL})
    return case | dict(flags=flags, export="result.npz", probe=modes(), near_field=True, pixel_size=pixel)


def ptylab_theta_case(folder, rng):
    """PtyLab's angle of reflection is not passed over."""
    name = hdf5(folder / "scan.hdf5", dict(PTYLAB, ptychogram=frames(rng), theta=[45.0]))
    return dict(file=name, refusal=["reflection", "tilt", "theta"])


def ptylab_spectrum_case(folder, rng):
    """PtyLab's list of several wavelengths is not passed over."""
    name = hdf5(folder / "scan.hdf5", dict(PTYLAB, ptychogram=frames(rng), spectralDensity=[1.4e-10, WAVELENGTH]))
    return dict(file=name, refusal=["spectralDensity", "wavelengths", "polychromatic"])


def dectris(folder, counts, each, pitch, entries):
    """A master file that links to numbered parts. Bad pixels hold the type's maximum, but for one that is only hot."""
    mask, stored, own = np.zeros(counts.shape[1:], "uint32"), counts.copy(), "entry/instrument/detector"
    mask[2], mask[11, 4] = 1, 1 << 4
    stored[:, 2], stored[:, 11, 4] = np.iinfo(counts.dtype).max, 900 + np.arange(len(counts))
    for number, first in enumerate(range(0, len(counts), each), 1):
        part, key = folder / f"scan_data_{number:06}.h5", "entry/data/data"
        bitshuffled(part, key, some := stored[first : first + each])
        hdf5(part, {f"{key}@image_nr_low": first + 1, f"{key}@image_nr_high": first + len(some)})
        entries[f"{key}_{number:06}"] = h5py.ExternalLink(part.name, f"/{key}")
    entries |= {f"{own}/detectorSpecific/{k}": v for k, v in dict(pixel_mask=mask, nimages=30, ntrigger=1).items()}
    entries |= {f"{own}/{axis}_pixel_size": (pitch, "m") for axis in "xy"}
    entries |= {"entry@NX_class": "NXentry", "entry/data@NX_class": "NXdata", f"{own}@NX_class": "NXdetector"}
    return dict(file=hdf5(folder / "scan_master.h5", entries), intensities=counts, mask=mask != 0)


def eiger_case(folder, rng):
    """The parts of an Eiger master file follow one another; its mask and its geometry apply."""
    entries = {"entry/instrument/detector/detector_distance": (DISTANCE, "m")}
    entries["entry/instrument/beam/incident_wavelength"] = (WAVELENGTH * 1e10, "angstrom")
    np.savetxt(folder / "log.csv", TRANSLATION[:, :2] * 1e6, delimiter=",", header="x (um),y (um)", comments="")
    case = dectris(folder, frames(rng).astype("uint32"), 12, PITCH, entries)
    return case | dict(flags=["--positions", "log.csv"], **XRAYS)


def arina_case(folder, rng):
    """An Arina master file is laid out like an Eiger's, and knows nothing of the raster."""
    entries = {"entry/instrument/detector/description": "Dectris ARINA Si"}
    return dectris(folder, frames(rng, 96), 20, 2e-4, entries) | dict(flags=RASTER)


def emd(folder, counts, name="datacube", scale=1, angles=False, old=False):
    """A cube and its calibration, as py4DSTEM 0.14 writes them, or 0.13 if `old`."""
    root, pixel = "4DSTEM" if old else f"{name}_root", scale * ELECTRON_PIXEL
    node, step = f"{root}/{name}", (STEP * pixel * 1e10, "A")
    spacing = (1e3 * ELECTRON_WAVELENGTH / (SIZE * pixel), "mrad") if angles else (1e-10 / (SIZE * pixel), "A^-1")
    calibration, kind = (f"{node}/calibration", "py4dstem") if old else (f"{root}/metadatabundle/calibration", "python")
    text, entries = np.bytes_ if old else str, {f"{node}/data": (counts.reshape(CUBE), "pixel intensity")}
    for n, (axis, (size, unit)) in enumerate(dict(Rx=step, Ry=step, Qx=spacing, Qy=spacing).items()):
        entries |= {f"{node}/dim{n}": ([0, 1], "pixels") if old else ([0, size], unit), f"{node}/dim{n}@name": axis}
        key = f"{calibration}/{axis[0]}_pixel"
        entries |= {f"{key}_size": size, f"{key}_size@type": text("number")}
        entries |= {f"{key}_units": text(unit), f"{key}_units@type": text("string")}
    groups = {root: "root", node: 1, calibration: 0} if old else {root: "root", node: "array", calibration: "metadata"}
    groups |= {} if old else {"/": "file", f"{root}/metadatabundle": "metadatabundle"}
    entries |= {f"{key}@emd_group_type": value for key, value in groups.items()}
    entries |= {f"{k}@{kind}_class": v for k, v in {root: "Root", node: "DataCube", calibration: "Calibration"}.items()}
    version = dict(major="0", minor="13", release="17") if old else dict(major=1, minor=0)
    entries |= {f"{root if old else '/'}@version_{key}": value for key, value in version.items()}
    return dict(file=hdf5(folder / "scan.h5", entries), intensities=counts, pixel_size=pixel)


def emd_energy_case(folder, rng):
    """An energy that is given for a 4D-STEM file is not silently taken as that of photons."""
    return emd(folder, frames(rng), angles=True) | dict(flags=["--energy", "300keV"], refusal=["--voltage", "electron"])


def emd_old_case(folder, rng):
    """py4DSTEM 0.13 keeps the calibration inside the cube's own group."""
    return emd(folder, frames(rng), old=True)


def emd_two_cubes_case(folder, rng):
    """The cube that is named brings its own calibration."""
    emd(folder, frames(rng))
    return emd(folder, frames(rng), "second", 2) | dict(flags=["--data", "second_root/second/data"])


def hspy_case(folder, rng):
    """HyperSpy's axes give the step and the pixel, and its metadata the beam's energy in keV."""
    counts, node = frames(rng), "Experiments/scan"
    entries = {"/@file_format": "HyperSpy", "/@file_format_version": "3.3", f"{node}/data": counts.reshape(CUBE)}
    for n, name in enumerate(("y", "x", "ky", "kx")):
        scale, units = (STEP * ELECTRON_PIXEL * 1e9, "nm") if n < 2 else (1e-9 / (SIZE * ELECTRON_PIXEL), "1/nm")
        axis = dict(name=name, navigate=n < 2, size=CUBE[n], scale=scale, offset=0.0, units=units)
        entries |= {f"{node}/axis-{n}@{key}": value for key, value in (axis | {"_type": "UniformDataAxis"}).items()}
    entries |= {f"{node}/{key}@title": "scan" for key in ("metadata/General", "original_metadata")}
    entries[f"{node}/metadata/Signal@signal_type"] = "electron_diffraction"
    entries[f"{node}/metadata/Acquisition_instrument/TEM@beam_energy"] = 300.0
    return dict(file=hdf5(folder / "scan.hspy", entries), intensities=counts, **ELECTRONS)


def empad_case(folder, rng):
    """The XML gives the raster, its step and the voltage; the last two rows of each frame are not counts."""
    counts, name = frames(rng, 128) + rng.normal(0, 2, (30, 128, 128)), f"scan_x{COLUMNS}_y{ROWS}.raw"
    np.concatenate([counts, rng.uniform(1e5, 1e6, (30, 2, 128))], axis=1).astype("<f4").tofile(folder / name)
    view = 0.72 * ROWS * STEP * ELECTRON_PIXEL  # Of the longer side, times the scale factor.
    rasters = "".join(
        f'<scan_parameters mode="{mode}"><scan_resolution_x>{x}</scan_resolution_x>'
        f"<scan_resolution_y>{y}</scan_resolution_y></scan_parameters>"
        for mode, x, y in (("search", 64, 64), ("acquire", COLUMNS, ROWS))
    )
    (folder / "scan.xml").write_text(
        f'<root name="scan"><software_version>1.2.2</software_version><type>scan</type><raw_file filename="{name}"/>'
        f"{rasters}<iom_measurements><high_voltage>300000</high_voltage><scan_rotation>0.0</scan_rotation>"
        f"<full_scan_field_of_view><x>{view}</x><y>{view}</y><scale_factor>0.72</scale_factor>"
        "</full_scan_field_of_view></iom_measurements></root>"
    )
    return dict(file="scan.xml", flags=["--pixel-size", "0.2A"], intensities=counts.astype("float32"), **ELECTRONS)


def merlin_case(folder, rng):
    """Each line's last frame is flyback. Counts are big-endian, and rows run bottom up, as RosettaSciIO has it."""
    counts, clock = frames(rng, 256), 0.0
    stored = np.insert(counts, COLUMNS * np.arange(1, ROWS + 1), counts[::COLUMNS] // 2, axis=0)
    with open(folder / "scan.mib", "wb") as file:
        for n, frame in enumerate(stored):
            exposure = 0.004 if n % (COLUMNS + 1) == COLUMNS else 0.001
            head = (
                f"MQ1,{n + 1:06},00384,01,0256,0256,U16,   1x1,01,2024-03-05 10:00:{clock:09.6f},{exposure:.6f},0,0,0,"
                f"{'4.000000E+1,' * 8}3RX,{'100,' * 27}MQ1A,2024-03-05T10:00:{clock:012.9f}Z,{exposure * 1e9:.0f}ns,12,"
            )
            file.write(head.encode().ljust(384, b"\0") + frame[::-1].astype(">u2").tobytes())
            clock += exposure
    lines = ["HDR,\t", "Assembly Size (NX1, 2X2):\t   1x1", "Counter Depth (number):\t12"]
    lines += [f"Frames in Acquisition (Number):\t{len(stored)}", f"Frames per Trigger (Number):\t{COLUMNS + 1}"]
    (folder / "scan.hdr").write_text("\n".join([*lines, "End\t"]), newline="\r\n")
    return dict(file="scan.mib", flags=RASTER, intensities=counts)


def fold_slice_case(folder, rng):
    """The `para` file beside the frames gives the positions, the wavelength and the pixel, all in metres."""
    counts, (down, across) = frames(rng), (POSITIONS - POSITIONS.mean(axis=0)).T * PIXEL
    hdf5(folder / "data_roi0_para.hdf5", {"ppX": across, "ppY": down, "lambda": [WAVELENGTH], "dx": [PIXEL]})
    return dict(file=hdf5(folder / "data_roi0_dp.hdf5", {"dp": counts.astype("float32")}), intensities=counts, **XRAYS)


def matlab_cube_case(folder, rng):
    """Row n of the table belongs to dp(:, :, n): the first of the scan's axes runs fastest."""
    counts = frames(rng)
    scipy.io.savemat(folder / "scan.mat", dict(dp=counts.reshape(CUBE).transpose(2, 3, 1, 0), places=POSITIONS * 1.0))
    return dict(file="scan.mat", intensities=counts)


def matlab_modes_case(folder, rng):
    """A probe's modes are on its last axis, as the frames are."""
    counts, probe = frames(rng), modes().transpose(1, 2, 0)
    scipy.io.savemat(folder / "scan.mat", dict(dp=counts.transpose(1, 2, 0), probe=probe, places=POSITIONS * 1.0))
    return dict(file="scan.mat", intensities=counts, probe=modes())


def tiff_lzw_case(folder, rng):
    """A stack that is compressed with LZW reads like any other."""
    tifffile.imwrite(folder / "scan.tif", counts := frames(rng), compression="lzw", metadata=None)
    return dict(file="scan.tif", flags=RASTER, intensities=counts)


def tiff_comment_case(folder, rng):
    """A camera's own comment does not matter, even if it speaks of a shape."""
    tifffile.imwrite(folder / "scan.tif", counts := frames(rng), description='{"shape": [16, 16]}', metadata=None)
    return dict(file="scan.tif", flags=RASTER, intensities=counts)


CASES = {name[:-5].replace("_", "-"): case for name, case in list(globals().items()) if name.endswith("_case")}


def write(folder, case, seed):
    folder.mkdir(parents=True)
    arrays = dict(flags=[], positions=POSITIONS) | case(folder, np.random.default_rng(seed))
    told = {key: arrays.pop(key) for key in ("file", "flags", "refusal", "locked", "export") if key in arrays}
    (folder / "expected.json").write_text(json.dumps(told) + "\n")
    if "refusal" not in told:
        np.savez_compressed(folder / "expected.npz", **arrays)


def misread(data, right):
    """The names of what differs."""
    scan, counts = data.scan, np.asarray(data.intensities)
    if counts.shape != right["intensities"].shape:
        return [f"shape {counts.shape}"]
    mask, near = right.get("mask", np.zeros(counts.shape[1:], bool)), "near_field" in right
    same = {
        "intensities": np.allclose(counts[:, ~mask], right["intensities"][:, ~mask], atol=1e-3),
        "mask": np.all(mask == (False if scan.mask is None else scan.mask)),
        "positions": np.ptp(scan.positions - right["positions"], axis=0).max() < 0.01,
        "field": type(scan.propagator).__name__ == "NearField" if near else scan.centered,
    }
    for key, value in dict(pixel_size=scan.pixel_size, probe=data.probe).items():
        fits = key in right and value is not None and right[key].shape in ((), value.shape)
        same[key] = key not in right or (fits and abs(value - right[key]).max() < 1e-4 * abs(right[key]).max())
    if "wavelength" in right:
        same["wavelength"] = scan.wavelength is not None and abs(scan.wavelength / right["wavelength"] - 1) < 1e-4
    return [name for name, agrees in same.items() if not agrees]


def verdict(folder):
    import ptyjax as pj

    told, options = json.loads((folder / "expected.json").read_text()), {}
    path, flags = folder / told["file"], [str(folder / f) if (folder / f).is_file() else f for f in told["flags"]]
    for word in flags:
        if word.startswith("--"):
            values = options[word[2:].replace("-", "_")] = []
        else:
            values.append(int(word) if word.isdecimal() else word)
    try:
        with path.open("rb") as writer:
            fcntl.flock(writer, fcntl.LOCK_EX if "locked" in told else fcntl.LOCK_UN)
            data = pj.load(path, **{key: values if values[1:] else values[0] for key, values in options.items()})
        if "export" in told:
            pj.export(pj.load_result(folder / told["export"]), path := folder / "export.cxi", data)
            data = pj.load(path)
        said = f"read, with the notes {list(data.notes)}"
    except pj.InputError as error:
        data, said = None, f"refused: {error}"
    except Exception as error:
        return f"FAIL  crashed: {error!r}"
    said = said.replace(str(folder), ".")  # A folder's name must not pass for an explanation.
    if "refusal" in told or data is None:
        clear = "damaged" not in said and any(word.lower() in said.lower() for word in told.get("refusal", ()))
        return "ok" if clear else f"FAIL  {said}"
    wrong = misread(data, dict(np.load(folder / "expected.npz")))
    return f"FAIL  wrong {', '.join(wrong)}" if wrong else "ok"


def main(cases, write, verdict, text):
    if len(sys.argv) == 3 and sys.argv[1] == "--check":
        verdicts = {p.parent.name: verdict(p.parent) for p in Path(sys.argv[2]).resolve().glob("*/expected.json")}
        print(*(f"{name:20} {verdicts[name]}" for name in sorted(verdicts)), sep="\n")
        sys.exit(0 if set(verdicts.values()) == {"ok"} else 1 if verdicts else "There are no cases in that folder.")
    if len(sys.argv) not in (2, 3) or sys.argv[1].startswith("-"):
        sys.exit(f"{text}\nCases: {', '.join(cases)}")
    for name, case in cases.items():
        write(Path(sys.argv[1]) / name, case, int(sys.argv[2]) if sys.argv[2:] else 0)


if __name__ == "__main__":
    main(CASES, write, verdict, __doc__)
