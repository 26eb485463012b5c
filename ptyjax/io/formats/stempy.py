"""The electrons that stempy has counted, as for the 4D Camera: each frame lists the pixels that were hit."""

import numpy as np

from ...errors import InputError
from ..containers.store import Store, in_memory
from ..options import Options
from .description import MOST_IN_A_FRAME, Description

_FRAMES = "electron_events/frames"
_POSITIONS = "electron_events/scan_positions"
_COUNTED = "electron_events/counted"


def describe(store: Store, options: Options) -> Description | None:
    """The store gains a cube, whose frames are counted as they are read."""
    if not {_FRAMES, _POSITIONS} <= set(store.arrays):
        return None
    store.arrays[_COUNTED] = in_memory(_Counted(store))
    return Description("stempy", _COUNTED, centered=True, electrons=True)


class _Counted:
    """An array-like cube. Several frames at one position are added up."""

    dtype = np.dtype(np.uint32)

    def __init__(self, store: Store) -> None:
        attributes = [store.arrays[key].attributes() for key in (_POSITIONS, _FRAMES)]
        self.shape = tuple(int(own.get(name, 0)) for own in attributes for name in ("Ny", "Nx"))
        if min(self.shape) < 1 or max(np.prod(self.shape[:2]), np.prod(self.shape[2:])) > MOST_IN_A_FRAME:
            raise InputError(f"the attributes Ny and Nx of its electron events give a cube of shape {self.shape}")
        self._events = store.arrays[_FRAMES]
        cells = store.read(_POSITIONS).ravel()
        self._order = np.argsort(cells, kind="stable")
        self._firsts = np.searchsorted(cells[self._order], np.arange(np.prod(self.shape[:2]) + 1))

    def __getitem__(self, index: tuple[int, slice]) -> np.ndarray:
        row, columns = index
        events = self._events.source()
        cells = row * self.shape[1] + np.arange(self.shape[1])[columns]
        frames = np.zeros((len(cells), self.shape[2] * self.shape[3]), self.dtype)
        for frame, cell in zip(frames, cells, strict=True):
            for number in self._order[self._firsts[cell] : self._firsts[cell + 1]]:
                np.add.at(frame, events[number], 1)
        return frames.reshape(-1, *self.shape[2:])
