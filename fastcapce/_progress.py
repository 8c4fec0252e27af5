"""A progress bar for long work, shown only to a person."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0


@contextmanager
def progress(
    label: str | None, steps: int | None, unit: str, *, waited: float = 0.0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. It is drawn on a terminal or in a notebook.

    It appears after a moment, less any seconds that the person has already `waited`.
    """
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if label is None or not watched:
        yield lambda _: None
        return
    from tqdm import tqdm

    style = {"delay": max(_DELAY_SECONDS - waited, 0.0), "unit_scale": unit == "row"}
    with tqdm(desc=label, total=steps, unit=unit, leave=False, **style) as bar:
        yield bar.update
