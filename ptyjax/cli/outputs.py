"""The files that one reconstruction writes."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import jax

from ..analysis.resolution import Resolution
from ..io.dataset import Dataset
from ..io.writing.export import export
from ..io.writing.marks import Kind, Mark, mark_for, mark_of
from ..io.writing.names import Inputs, made_up_name, picture_beside, with_ending
from ..result.result import Result
from . import painter


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Names that have been checked against what they would replace."""

    result: Path
    exports: Sequence[Path]
    picture: Path
    preview: Path
    """The picture's own name, unless an earlier result's picture has it."""
    checkpoint: Path

    def __str__(self) -> str:
        return ", ".join(map(str, (self.result, self.picture, *self.exports)))


def outputs_beside(result: Path, exports: Sequence[Path], scan: Path, inputs: Inputs, in_series: bool) -> Outputs:
    """Make up the other names. Outside a series, a checkpoint belongs to the result's name, whatever its scan."""
    inputs = [*inputs, *exports]
    source = os.path.realpath(scan)
    picture = picture_beside(result, Mark(Kind.PICTURE, source), inputs)
    preview = picture
    if os.path.exists(picture) and mark_of(picture).kind is not Kind.PREVIEW:
        preview = made_up_name(with_ending(result, ".preview.png"), lambda _, mark: mark.kind is Kind.PREVIEW, inputs)

    def is_own_checkpoint(_: Path, mark: Mark) -> bool:
        return mark.kind is Kind.CHECKPOINT and (not in_series or mark.scan in (source, ""))

    checkpoint = made_up_name(with_ending(result, f".checkpoint{result.suffix}"), is_own_checkpoint, inputs)
    return Outputs(result, exports, picture, preview, checkpoint)


def write_picture(result: Result, rings: Resolution | None, outputs: Outputs) -> None:
    """Begin to draw the result beside its file. `painter.wait` ends that."""
    painter.draw(jax.device_get(result), rings, outputs.picture, mark_for(Kind.PICTURE, result, outputs.result.name))


def write_exports(result: Result, paths: Sequence[Path], data: Dataset | None) -> None:
    """Only a CXI export needs the scan."""
    for path in paths:
        export(result, path, data)


def shows(path: Path, result: Result) -> bool:
    """Whether a picture or an export is there, and is of this very result."""
    return mark_of(path).image == mark_for(Kind.RESULT, result).image
