"""What the command shows of a fit while it runs: a bar or a log on stderr, and the picture so far."""

import contextlib
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.writing.atomic import replacing
from ..io.writing.marks import Mark
from ..plots.live import Preview
from ..progress import Listener, Progress, Stage

# The steps of a fit, the stages that belong to each, and their usual passes.
_STEPS = {
    "choosing a start": ((Stage.MULTI_START, Stage.RESUMING), 60),
    "fitting": ((Stage.CONTINUATION, Stage.MINIBATCHES), 14),
    "trying effects": ((Stage.TRIALS, Stage.OUTLIERS), 40),
    "finishing": ((Stage.FULL_BATCH, Stage.VALIDATION), 25),
}
# In a log file, one line for this many passes.
_PASSES_A_LINE = 25
# In seconds. A fit that ends sooner needs no preview.
_FIRST_PREVIEW = 1.0


class Estimate:
    """Which step a fit is at, and how long the usual passes that remain would take."""

    def __init__(self) -> None:
        self._moment = time.monotonic()
        self._step = 0
        self._times: dict[int, list[float]] = defaultdict(list)

    def __call__(self, now: Progress) -> str:
        own = next((n for n, (stages, _) in enumerate(_STEPS.values()) if now.stage in stages), self._step)
        self._step = own
        self._times[own].append(time.monotonic() - self._moment)
        self._moment = time.monotonic()
        left = 0.0
        for n, (_, usual) in list(enumerate(_STEPS.values()))[own:]:
            each = np.median((self._times[n] or self._times[own])[-9:])
            left += each * max(usual - len(self._times[n]), usual / 4)
        said = f"step {own + 1} of {len(_STEPS)}, {list(_STEPS)[own]} ({now.stage})".replace(" (trying effects)", "")
        ahead = f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"
        remark = f" ({now.remark})" if now.remark else ""
        return f"{said}: pass {now.passes}, residual {now.residual:.4f}{remark}{ahead if now.passes > 2 else ''}"


@contextlib.contextmanager
def progress(quiet: bool) -> Iterator[Listener | None]:
    """A listener that keeps one live line on a terminal, and elsewhere prints a line now and then."""
    estimate = Estimate()
    if quiet:
        yield None
    elif sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(desc="preparing", bar_format="{desc} [{elapsed}]", leave=False) as bar:

            def update(now: Progress) -> None:
                bar.set_description_str(estimate(now), refresh=False)
                bar.update()

            yield update
    else:
        stages = set()

        def log(now: Progress) -> None:
            words = estimate(now)
            if (now.stage, now.remark) not in stages or now.passes % _PASSES_A_LINE == 0:
                print(words, file=sys.stderr)
            stages.add((now.stage, now.remark))

        yield log


@contextlib.contextmanager
def previews(path: Path, mark: Mark, inner: Listener | None) -> Iterator[Listener]:
    """A listener that keeps a picture of the fit fresh, and removes it if the fit does not finish."""

    def write(png: bytes) -> None:
        with contextlib.suppress(InputError), replacing(path) as file:  # A full disk need not stop the fit yet.
            file.write(png)

    preview = Preview(write, mark, _FIRST_PREVIEW)

    def listen(now: Progress) -> None:
        preview(now)
        if inner:
            inner(now)

    try:
        yield listen
    except BaseException:
        path.unlink(missing_ok=True)
        raise
