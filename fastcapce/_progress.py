"""A progress bar for long work, shown only to a person."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0


@contextmanager
def progress(label: str | None, steps: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. It is drawn on a terminal or in a notebook."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if label is None or not watched:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=steps, unit=unit, delay=_DELAY_SECONDS, leave=False) as bar:
        yield bar.update
