"""A quick picture of a fit in progress. It does without Matplotlib, which would take as long as a small fit."""

import io
import time
from collections.abc import Callable

import numpy as np

from ..analysis.view import view_of
from ..io.writing.marks import MARK_KEY, Kind, Mark
from ..numerics.unwrap import unwrapped
from ..progress import Progress
from .panels import colour_limits

_SIDE = 512
_CAPTION = 22
# Drawing takes at most this share of the time, and happens at most this often.
_SHARE = 0.03
_SOONEST = 1.0


class Preview:
    """A listener that passes on a PNG once there is an image and `wait` seconds have passed, and then now and again."""

    def __init__(self, show: Callable[[bytes], None], mark: Mark | None = None, wait: float = 0.0) -> None:
        self._show = show
        self._mark = mark or Mark(Kind.PREVIEW)
        self._due = time.monotonic() + wait

    def __call__(self, now: Progress) -> None:
        if (began := time.monotonic()) >= self._due and (seen := now._glance()) and seen.object.ndim == 2:
            self._show(
                _picture(
                    seen.object, seen.lit, seen.positions, f"pass {now.passes}, residual {now.residual:.4f}", self._mark
                )
            )
            self._due = time.monotonic() + max((time.monotonic() - began) / _SHARE, _SOONEST)


class LiveView(Preview):
    """In a notebook, pass one as `progress`, and it shows the phase and the amplitude in place as the fit goes on."""

    def __init__(self) -> None:
        from IPython.display import Image, display

        handle = display(display_id=True)
        super().__init__(lambda png: (display if handle is None else handle.update)(Image(png)))


def _picture(x: np.ndarray, lit: np.ndarray, positions: np.ndarray, words: str, mark: Mark) -> bytes:
    from PIL import Image, ImageDraw, PngImagePlugin

    step = 1 + max(x.shape) // (2 * _SIDE)
    x = np.nan_to_num(x[::step, ::step])
    lit = lit[::step, ::step]
    view = view_of(lit, positions, None)
    sheet = Image.new("L", (2 * _SIDE + 8, _SIDE + _CAPTION), 255)
    for n, (title, values) in enumerate({"phase": unwrapped(x, lit, steps=3), "amplitude": abs(x)}.items()):
        low, high = colour_limits(seen := view.of(values))
        greys = Image.fromarray((255 * np.nan_to_num((seen - low) / (high - low), nan=1).clip(0, 1)).astype(np.uint8))
        size = [max(round(side * _SIDE / max(greys.size)), 1) for side in greys.size]
        sheet.paste(greys.resize((size[0], size[1])), (n * (_SIDE + 8), _CAPTION))
        ImageDraw.Draw(sheet).text((n * (_SIDE + 8) + 2, 4), f"{title}, in progress: {words}")
    texts = PngImagePlugin.PngInfo()
    texts.add_text(MARK_KEY, mark.as_text())
    sheet.save(buffer := io.BytesIO(), "png", compress_level=1, pnginfo=texts)
    return buffer.getvalue()
