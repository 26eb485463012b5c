"""MATLAB's level 5 format, which serves versions 5 to 7. Unlike SciPy's reader, it checks every size before use."""

import math
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from ...data.stack import MOST_BYTES, require_size
from ...errors import InputError

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_MATRIX, _COMPRESSED, _STRUCT, _COMPLEX = 14, 15, 2, 0x800


def read_variables(file: IO[bytes]) -> dict[str, np.ndarray]:
    """The numeric variables, and the numeric fields of structures as "structure/field"."""
    require_size("the file", (file.seek(0, 2),), np.dtype("u1"), ": save it with -v7.3")
    file.seek(0)
    content = memoryview(file.read())
    order = "<" if content[126:128] == b"IM" else ">"
    return {name: values for body in _matrices(content[128:], order) for name, values in _variables(body, order, None)}


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = np.frombuffer(content, f"{order}u4", 2, at).tolist()
        if kind >> 16:  # A small element keeps its size and its data in the tag.
            yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(content):
            raise EOFError("the file ends inside a variable")
        yield kind, content[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _matrices(content: memoryview, order: str) -> Iterator[memoryview]:
    for kind, body in _elements(content, order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(body, MOST_BYTES)
            if not unpacker.eof:
                raise InputError(f"a variable is cut short, or unpacks to more than {MOST_BYTES >> 30} GiB")
            yield from _matrices(memoryview(unpacked), order)
        elif kind == _MATRIX:
            yield body


def _variables(body: memoryview, order: str, path: str | None) -> Iterator[tuple[str, np.ndarray]]:
    def numbers(element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], order + _NUMBER_TYPES[element[0]])

    parts = list(_elements(body, order))
    flags = int(numbers(parts[0])[0]) if parts else 0
    if flags & 0xFF not in (_STRUCT, *_CLASSES):
        return
    shape, name = tuple(numbers(parts[1]).tolist()), path or bytes(parts[2][1]).decode("latin-1")
    if flags & 0xFF != _STRUCT:
        values = numbers(parts[3]).astype(_CLASSES[flags & 0xFF], copy=False)
        yield name, (values + 1j * numbers(parts[4]) if flags & _COMPLEX else values).reshape(shape, order="F")
    elif math.prod(shape) == 1:
        fields = np.frombuffer(parts[4][1], f"S{numbers(parts[3])[0]}")
        for field, (_, content) in zip(fields, parts[5:], strict=True):
            yield from _variables(content, order, f"{name}/{field.decode('latin-1')}")
