"""The bootstrap: a replicate is the same pass over the rows, with other weights."""

import numpy as np

from fastcapce import _checks
from fastcapce._inference.measurement import Measurement
from fastcapce._progress import progress
from fastcapce._systems.solution import Solution
from fastcapce._threads import for_each, spans
from fastcapce._types import Floats
from fastcapce._warnings import DataWarning, warn
from fastcapce.kernels._linalg import whitener

_BATCH_CELLS = 2**17  # Small replicates go in batches that repay a call, yet stay in the cache.
_REWEIGHTED_CELLS = 2**19  # Reweighted scores are cheap, so more must share a pass's features.
_COPIES = 3  # Of the draws: in batches, joined, and without the failures.


def bootstrap(
    solution: Solution, measured: Measurement, count: int, seed: int
) -> tuple[Floats, int]:
    """Resample rows or clusters, each sample on its own. Return the draws and the failures."""
    layout, size = solution.system.layout, len(solution.coef)
    noise, dense = solution.system.noise, solution.errors is None
    _checks.memory(f"{count:,} bootstrap draws", _COPIES * 8 * count * size, "Lower n_bootstrap.")
    cells, room = max(len(layout.features) ** 2, *noise.counts), _BATCH_CELLS
    if solution.reweights:
        cells = max(len(layout.features), layout.stage.n_main**2, *noise.counts)
        room = _REWEIGHTED_CELLS
    resize = _resizing(measured)

    def replicate(batch: slice) -> Floats:
        generator = np.random.default_rng([seed, batch.start, 1])
        number = batch.stop - batch.start
        draws = solution.refit(noise.resampled(number, generator))
        if resize is not None:
            draws = solution.coef + (draws - solution.coef) @ resize
        if solution.bias_root is not None:
            # Every resample shares the estimate's shrinkage bias, so that is drawn from the prior.
            root = solution.bias_root
            draws += generator.standard_normal((number, root.shape[1])) @ root.T
        return draws

    done: list[Floats] = []
    with progress("bootstrap", count, "resample") as advance:

        def collect(draws: Floats) -> None:
            done.append(draws)
            advance(len(draws))

        batches = spans(count, 1 if dense else max(room // cells, 1))
        # Large replicates go one at a time, and use the threads within: memory stays flat, and
        # Ctrl-C never waits for a whole one.
        for group in [[batch] for batch in batches] if dense or cells > room else [batches]:
            for_each(replicate, group, collect)
    draws = np.concatenate(done)
    sound = np.isfinite(draws).all(axis=1)
    failed = count - int(sound.sum())
    message = (
        f"{failed} of {count} bootstrap resamples failed, because they lost a rare value of an "
        "instrument or a covariate."
    )
    if sound.sum() < 2:
        raise ValueError(f'{message} Raise n_bootstrap, or use inference="analytic".')
    if failed:
        warn(f"{message} Intervals rest on the others.", DataWarning)
    return draws[sound], failed


def _resizing(measured: Measurement) -> Floats | None:
    """Return the matrix that gives the resamples' deviations their right size, if they lack it.

    They keep the effects of all the rows, and so lack the noise that those took. Under two-way
    clusters they count a cell's own noise three times.
    """
    if not measured.shares:
        return None
    (share, *_), (first, *_) = measured.shares, measured.leverages
    stretch = max(leverage.of_effects for leverage in measured.leverages) ** 0.5
    if not first.part.two_way:
        return stretch * np.eye(len(share.matrix)) if stretch > 1 else None
    whiten = whitener(share.resampled)
    values, vectors = np.linalg.eigh(whiten @ share.matrix @ whiten.T)
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return np.asarray(stretch * whiten.T @ root @ whiten @ share.resampled)
