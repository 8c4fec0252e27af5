"""The evidence, or marginal likelihood, of target ~ N(0, design · diag(spread²) · designᵀ + I).

A design is held by its columns: an array with a row for each term. A *loss* is minus the log
evidence, up to a constant that depends on the target alone.
"""

import math

import numpy as np

from fastcapce._types import Floats
from fastcapce.kernels._jit import kernel, routine
from fastcapce.kernels._lapack import dgeqrf, dposv, dpotrf, dsyrk, dsytd2, dtpqrt, dtrsm

SIZE = 0  # The parameter that scales every coefficient alike.

_MOST_TRIALS = 200  # A guard alone: a handful is the rule.
_LONGEST_STEP = 6.0  # The most that one step raises any term's log variance.
# A step that does not help is cut to a third, until it is too short to matter.
_RETREAT, _MOST_RETREATS = 3, 8
_LARGEST_LOG_SPREAD = 100.0  # Keeps the covariance from overflowing.
_PANEL = 32  # The columns that LAPACK reflects at once.


@routine
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@routine
def _whiten(columns: Floats, spread: Floats, factor: Floats, out: Floats) -> float:
    """Write [design × spread, target] over the root of their covariance, and return the loss."""
    size, rank = len(spread), len(factor)
    for j in range(size + 1):
        scale = spread[j] if j < size else 1.0
        for i in range(rank):
            out[j, i] = scale * columns[j, i]
    dsyrk("L", "N", rank, size, 1.0, out, rank, 0.0, factor, rank)
    for i in range(rank):
        factor[i, i] += 1.0
    if dpotrf("L", rank, factor, rank):  # The prior is so wide that the noise is lost in rounding.
        return math.inf
    dtrsm("L", "L", "N", "N", rank, size + 1, 1.0, factor, rank, out, rank)
    loss = 0.5 * _dot(out[size], out[size], rank)
    for i in range(rank):
        loss += math.log(factor[i, i])
    return loss


@routine
def add_derivatives(
    products: Floats, traits: Floats, gradient: Floats, information: Floats, work: Floats
) -> None:
    """Add those of the loss, where each term's log variance is `traits @ θ`.

    `products` is the Gram matrix of the whitened terms, and last of the target. The information is
    the mean of the expected and the observed, which is never indefinite. Most traits are zero.
    `work` has a row for each trait and one more, and a column for each term.
    """
    size, count = traits.shape
    for t in range(count):
        for k in range(size):
            work[t, k] = 0.0
    for j in range(size):
        score = products[size, j]
        for k in range(size):
            work[count, k] = 0.25 * products[j, k] * (products[j, k] + score * products[size, k])
        for t in range(count):
            trait = traits[j, t]
            if trait != 0:
                gradient[t] += 0.5 * trait * (products[j, j] - score * score)
                for k in range(size):
                    work[t, k] += trait * work[count, k]
    for j in range(size):
        for t in range(count):
            trait = traits[j, t]
            if trait != 0:
                for u in range(count):
                    information[t, u] += trait * work[u, j]


@kernel
def search(
    columns: Floats,
    traits: Floats,
    mean: Floats,
    deviation: Floats,
    settled: float,
    ceiling: float,
    theta: Floats,
    spread: Floats,
    posterior: Floats,
) -> float:
    """Move `theta` to its mode by damped Newton steps, and return the loss with θ integrated out.

    `columns` holds the design and then the target, and is overwritten. The log variances are
    `traits @ θ`, and θ is normal with some `mean` and standard `deviation`. The search ends once
    twice the gain of a step is under `settled`. It writes the terms' prior `spread` and their
    `posterior` mean. The result is infinite if no θ could bring the loss under the `ceiling`, and
    NaN if none leaves the noise above rounding error.
    """
    (size, count), height = traits.shape, columns.shape[1]
    rank, least = height, 0.0
    products, information = np.empty((size + 1, size + 1)), np.empty((count, count))
    work = np.empty((max(count + 1, _PANEL), size + 1))
    if height > size + 1:  # Rotate away the moments that no term reaches.
        dgeqrf(height, size + 1, columns, height, products, work, work.size)
        for j in range(size):
            for i in range(j + 1, size):
                columns[j, i] = 0.0
        rank, least = size, 0.5 * float(columns[size, size]) ** 2
        if least > ceiling:
            return math.inf
    whitened, factor = np.empty((size + 1, rank)), np.empty((rank, rank))
    trial, gradient, step, tried = np.empty(count), np.empty(count), np.empty(count), np.empty(size)
    best, occam, retreats = math.inf, math.nan, 0
    for t in range(count):
        step[t] = 0.0
    for _ in range(_MOST_TRIALS):
        loss = least
        for t in range(count):
            trial[t] = theta[t] - step[t]
            loss += 0.5 * ((trial[t] - mean[t]) / deviation[t]) ** 2
        for j in range(size):
            tried[j] = math.exp(min(0.5 * _dot(traits[j], trial, count), _LARGEST_LOG_SPREAD))
        loss += _whiten(columns, tried, factor, whitened)
        if not loss < best:
            if best == math.inf:
                step[SIZE] += _LONGEST_STEP
                continue
            if (retreats := retreats + 1) == _MOST_RETREATS:
                break
            for t in range(count):
                step[t] /= _RETREAT
            continue

        best, retreats = loss, 0
        dsyrk("U", "T", size + 1, rank, 1.0, whitened, rank, 0.0, products, size + 1)
        for j in range(size):
            spread[j], posterior[j] = tried[j], tried[j] * products[size, j]
            for k in range(j):
                products[k, j] = products[j, k]
        for t in range(count):
            theta[t], gradient[t] = trial[t], (trial[t] - mean[t]) / deviation[t] ** 2
            for u in range(count):
                information[t, u] = (t == u) / deviation[t] ** 2
        add_derivatives(products, traits, gradient, information, work)
        for t in range(count):
            step[t] = gradient[t]
        dposv("L", count, 1, information, count, step, count)
        # Laplace's approximation integrates θ out, so a prior pays for each parameter it tunes.
        occam, longest = 0.0, _LONGEST_STEP
        for t in range(count):
            occam += math.log(information[t, t] * deviation[t])
        if _dot(gradient, step, count) < settled:
            break
        for j in range(size):
            longest = max(longest, -_dot(traits[j], step, count))
        for t in range(count):
            step[t] *= _LONGEST_STEP / longest
    return best + occam


@kernel
def against(design: Floats, columns: Floats) -> None:
    """Whiten some `columns` by design · designᵀ + I, which is never formed.

    This `design` has a row for each moment, and is overwritten.
    """
    height, size = design.shape
    factor, work = np.empty((height, height)), np.empty((2 * _PANEL, height))
    for j in range(height):
        for i in range(height):
            factor[j, i] = i == j
    panel = min(_PANEL, height)
    dtpqrt(size, height, 0, panel, factor, height, design, size, work, panel, work[panel:])
    dtrsm("L", "U", "T", "N", height, len(columns), 1.0, factor, height, columns, height)


@kernel
def weigh(
    columns: Floats, sizes: Floats, costs: Floats, log_factors: Floats, heights: Floats
) -> None:
    """Write the log Bayes factor and the posterior mean of each shape, at each of some `sizes`.

    `columns` holds the whitened shapes, and then the target. `costs` are minus their log odds.
    """
    height = columns.shape[1]
    for j in range(len(costs)):
        score = _dot(columns[j], columns[len(costs)], height)
        squares = _dot(columns[j], columns[j], height)
        for k in range(len(sizes)):
            heights[k, j] = score / (squares + 1 / sizes[k] ** 2)
            gain = score * heights[k, j] - math.log1p(squares * sizes[k] ** 2)
            log_factors[k, j] = 0.5 * gain - costs[j]


@kernel
def losses_by_share(design: Floats, target: Floats, shares: Floats, out: Floats) -> None:
    """Write the loss of target ~ N(0, share · design · designᵀ + I), for each of some `shares`.

    One rotation makes the covariance tridiagonal and puts the target on the first axis. Each share
    then costs a step for each moment.
    """
    size, height = design.shape
    bordered, bands = np.empty((height + 1, height + 1)), np.empty((3, height + 1))
    dsyrk("L", "N", height, size, 1.0, design, height, 0.0, bordered[1, 1:], height + 1)
    bordered[0, 0] = 0.0
    for i in range(height):
        bordered[0, i + 1] = target[i]
    diagonal, beside = bands[0], bands[1]
    dsytd2("L", height + 1, bordered, height + 1, diagonal, beside, bands[2])
    beside[height] = 0.0
    for k in range(len(shares)):
        share, pivot, loss = shares[k], 1.0, 0.0
        for i in range(height, 0, -1):  # Only rounding could take a pivot below one.
            pivot = max(1 + share * (diagonal[i] - share * beside[i] ** 2 / pivot), 1.0)
            loss += math.log(pivot)
        out[k] = 0.5 * (loss + beside[0] ** 2 / pivot)
