"""A progress bar for long work, and a word on a long wait, shown only to a person."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_DELAY_SECONDS = 1.0


def _watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@cache
def say_once(message: str) -> None:
    """Print a message on a terminal or in a notebook, unless this process already has."""
    if _watched():
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(
    label: str | None, steps: int | None, unit: str, *, waited: float = 0.0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. It is drawn on a terminal or in a notebook.

    It appears after a moment, less any seconds that the person has already `waited`.
    """
    if label is None or not _watched():
        yield lambda _: None
        return
    from tqdm import tqdm

    style = {"delay": max(_DELAY_SECONDS - waited, 0.0), "unit_scale": unit == "row"}
    with tqdm(desc=label, total=steps, unit=unit, leave=False, **style) as bar:
        yield bar.update
