"""One scan, written in every format by each format's own library. Nothing here imports ptyjax."""

import bz2
import io

import h5py
import numpy as np
import reference as ref
import scipy.io
import tifffile

SIDE, WAVELENGTH, DISTANCE, PITCH = 16, 1e-10, 2.0, 75e-6
PIXEL = WAVELENGTH * DISTANCE / (SIDE * PITCH)
RASTER, STEP = (6, 5), 2
POSITIONS = ref.grid(RASTER, STEP)
_row, _column = (np.indices((SIDE, SIDE)) - 7.5) / 4
PROBE = 60 * np.exp(-((_row**2 + _column**2) ** 2) + 1j * (2 * _row**2 + 2.5 * _column**2 + 0.3 * _row * _column**2))
_rng = np.random.default_rng(0)
OBJECT = np.exp(0.2 * ref.white(_rng, (26, 24)))
FRAMES = _rng.poisson(np.fft.fftshift(ref.frames(OBJECT, PROBE, POSITIONS, PROBE.shape), (1, 2))).astype("uint16")
GEOMETRY = dict(energy=f"{1.239841984e-9 / WAVELENGTH}keV", distance="2m", detector_pixel="75um")
DETECTOR = "entry_1/instrument_1/detector_1"


def hdf5(path, entries, units=None, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(entries)
        for key, unit in (units or {}).items():
            file[key].attrs["units"] = unit


def npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def native(path, frames=FRAMES, **more):
    npz(path, **(dict(intensities=frames, positions=POSITIONS - 3_000_000, centered=True) | more))
    return {}


def cxi(path, **more):
    translation = np.c_[POSITIONS[:, ::-1] * PIXEL + 0.0123, np.zeros(30)]
    entries = {
        f"{DETECTOR}/data": FRAMES,
        "entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}/data"),
        f"{DETECTOR}/distance": DISTANCE,
        f"{DETECTOR}/x_pixel_size": PITCH,
        f"{DETECTOR}/y_pixel_size": PITCH,
        f"{DETECTOR}/mask": np.full((SIDE, SIDE), 0x1000, "uint32"),
        "entry_1/instrument_1/source_1/energy": 1.98644586e-25 / WAVELENGTH,
        "entry_1/sample_1/geometry_1/translation": translation,
        "entry_1/loop": h5py.SoftLink("/entry_1"),
    }
    hdf5(path, entries | more)
    return {}


def native_with_probe(path):
    return native(path, probe=PROBE)


def cxi_with_probe(path):
    return cxi(path, **{"entry_1/instrument_1/source_1/illumination": PROBE})


def cxi_turned(path):
    """Rows run along +x and columns along −y, and only the corner gives the distance."""
    entries = {
        "entry_1/data_1/data": FRAMES,
        f"{DETECTOR}/basis_vectors": PITCH * np.array([[1, 0], [0, -1], [0, 0]]),
        f"{DETECTOR}/corner_position": [1e-3, 1e-3, DISTANCE],
        "entry_1/instrument_1/source_1/wavelength": WAVELENGTH,
        "entry_1/data_1/translation": np.c_[-POSITIONS[:, 0], POSITIONS[:, 1], np.zeros(30)] * PIXEL,
    }
    hdf5(path, entries)
    return {}


def nxcxi(path):
    quantities = {
        f"{DETECTOR}/distance": (1e3 * DISTANCE, "mm"),
        f"{DETECTOR}/x_pixel_size": (1e6 * PITCH, "microns"),
        "entry_1/instrument_1/source_1/energy": (1.239841984e-9 / WAVELENGTH, "keV"),
        "entry_1/sample_1/geometry_1/translation": (np.c_[POSITIONS[:, ::-1], np.zeros(30)] * PIXEL * 1e9, "nm"),
    }
    entries = {key: value for key, (value, _) in quantities.items()}
    entries[f"{DETECTOR}/data"] = FRAMES.reshape(*RASTER, SIDE, SIDE)
    hdf5(path, entries, {key: unit for key, (_, unit) in quantities.items()})
    return {}


def ptylab(path):
    stored = FRAMES[:, :, ::-1].transpose(0, 2, 1)  # Orientation 5 transposes, and then flips the columns.
    geometry = dict(wavelength=[WAVELENGTH], dxd=[PITCH], zo=[DISTANCE], orientation=[5])
    hdf5(path, dict(ptychogram=stored.astype("float32"), encoder=POSITIONS.T * PIXEL, **geometry))
    return {}


def emd(path, frames=FRAMES, **more):
    calibration = dict(
        R_pixel_size=STEP * PIXEL * 1e9, R_pixel_units="nm", Q_pixel_size=1e-10 / (SIDE * PIXEL), Q_pixel_units="A^-1"
    )
    entries = {f"datacube_root/metadatabundle/calibration/{key}": value for key, value in (calibration | more).items()}
    hdf5(path, entries | {"datacube_root/datacube/data": frames.reshape(*RASTER, SIDE, SIDE)})
    return dict(voltage="300kV")


def tike(path):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, data=np.fft.ifftshift(FRAMES, (1, 2))[None], scan=POSITIONS[None] - 4.0, probe=PROBE)
    path.write_bytes(bz2.compress(buffer.getvalue()))
    return {}


def matlab(path, compress=False):
    with open(path, "wb") as file:
        variables = dict(run=dict(dp=FRAMES.transpose(1, 2, 0), where=POSITIONS.T), title="a scan", probe=PROBE)
        scipy.io.savemat(file, variables, do_compression=compress)
    return {}


def matlab_compressed(path):
    return matlab(path, compress=True)


def matlab_73(path):
    probe = np.rec.fromarrays([PROBE.T.real, PROBE.T.imag], names="real,imag")
    hdf5(path, dict(cbed=FRAMES.transpose(0, 2, 1), xy=POSITIONS[:, ::-1].T, probe=probe), userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return dict(position_order="xy")


def npy(path):
    with open(path, "wb") as file:
        np.save(file, np.asfortranarray(FRAMES.reshape(*RASTER, SIDE, SIDE).astype(">i4")))
    return dict(step=f"{STEP * PIXEL * 1e6}um", **GEOMETRY)


def any_hdf5(path):
    hdf5(path, {"a/counts": FRAMES, "a/darks": 0 * FRAMES, "motors": POSITIONS * PIXEL * 1e3}, {"motors": "mm"})
    return dict(data="/a/counts", positions="motors", **GEOMETRY)


def tiff_stack(path):
    tifffile.imwrite(path, FRAMES)
    return dict(step="2px", raster=RASTER)


def tiff_folder(path):
    path.mkdir()
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(path / f"frame{number}.TIF", frame)
    rows = [f"{n};{x * PIXEL * 1e6:.9f};{y * PIXEL * 1e6:.9f}" for n, (y, x) in enumerate(POSITIONS)]
    (path / "log.csv").write_text("\n".join(["Scan 7", "n;X (µm);Y (µm)", *rows]).replace(".", ","), "cp1252")
    return dict(positions=path / "log.csv", **GEOMETRY)


FILES = [
    native,
    native_with_probe,
    cxi,
    cxi_with_probe,
    cxi_turned,
    nxcxi,
    ptylab,
    emd,
    tike,
    matlab,
    matlab_compressed,
    matlab_73,
    npy,
    any_hdf5,
    tiff_stack,
]


WITH_PROBE = [native_with_probe, cxi_with_probe, tike, matlab, matlab_compressed, matlab_73]
