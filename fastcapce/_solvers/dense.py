"""The paper's formulas on N × N Gram matrices: cubic in N, for any kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from fastcapce._features.kernel_functions import Kernel
from fastcapce._progress import progress
from fastcapce._threads import blas_threads, spans
from fastcapce._types import BySample, Floats

# Products and solves go a panel of columns at a time, so that Ctrl-C is seen between panels.
_PANEL = 1024
ADVICE = 'Use solver="features" for a polynomial kernel or solver="low-rank" for a Gaussian one.'
_ROUNDING = 1e-15  # Of the largest pivot.


@dataclass(frozen=True)
class DenseProblem:
    """RKHS CAPCE if there is a `reference` z₀, and otherwise Kernel IV.

    All matrices are in Fortran order, which LAPACK overwrites in place: at most three N × N
    arrays are alive at once.
    """

    kernel: Kernel
    instrument_kernel: Kernel
    points: Floats
    instruments: BySample[Floats]
    outcome: Floats
    reference: Floats | None
    penalties: Mapping[str, float]

    def solve(self, weights: BySample[Floats], label: str | None = None) -> Floats:
        """Return α. A weight counts a row that many times."""
        first, second = np.sqrt(weights.treatment), np.sqrt(weights.outcome)
        n1, n2 = float(weights.treatment.sum()), float(weights.outcome.sum())
        panels = spans(len(second), _PANEL)
        with progress(label, 3 * len(panels) + 3, "step") as advance:
            target = self._target(second, n2)
            advance(1)
            embedding = self._embedding(first, second, n1, advance)
            gram = _gram(self.kernel, self.points, self.points, first, first)
            fitted = np.empty_like(embedding)
            for panel in panels:
                with blas_threads():
                    blas.dgemm(1.0, gram, embedding[:, panel], c=fitted[:, panel], overwrite_c=1)
                advance(1)
            xi, lambda3 = (n2 * self.penalties.get(name, 0.0) for name in ("xi", "lambda3"))
            with blas_threads():
                if lambda3 or not xi:
                    del embedding
                    gram *= xi
                    for panel in panels:
                        blas.dsyrk(1.0, fitted[:, panel], beta=1.0, c=gram, lower=1, overwrite_c=1)
                        advance(1)
                    return first * _solve(gram, lambda3, fitted @ target)
                # OOᵀ + NξK is singular with K. Pushing K through leaves a definite system.
                del gram
                inner = np.empty((len(second), len(second)), order="F")
                for panel in panels:
                    blas.dgemm(
                        1.0,
                        embedding,
                        fitted[:, panel],
                        trans_a=1,
                        c=inner[:, panel],
                        overwrite_c=1,
                    )
                    advance(1)
                return first * (embedding @ _solve(inner, xi, target))

    def _embedding(
        self, first: Floats, second: Floats, mass: float, advance: Callable[[int], object]
    ) -> Floats:
        """Return (K₁₁ + N₁λ₁I)⁻¹(K₁₂ − K₁₀)."""
        kernel = self.instrument_kernel
        z1 = self.instruments.treatment
        z2 = self.instruments.outcome
        factor = _cholesky(_gram(kernel, z1, z1, first, first), mass * self.penalties["lambda1"])
        advance(1)
        result = _gram(kernel, z1, z2, first, second, self.reference)
        for panel in spans(len(second), _PANEL):
            with blas_threads():
                lapack.dpotrs(factor, result[:, panel], lower=1, overwrite_b=1)
            advance(1)
        return result

    def _target(self, roots: Floats, mass: float) -> Floats:
        """Return (K₂₂ − K₂₀)ᵀ(K₂₂ + N₂λ₂I)⁻¹y, or for Kernel IV, y."""
        outcome, z2 = roots * self.outcome, self.instruments.outcome
        if self.reference is None:
            return outcome
        ridge = mass * self.penalties["lambda2"]
        factor = _cholesky(_gram(self.instrument_kernel, z2, z2, roots, roots), ridge)
        dual: Floats = lapack.dpotrs(factor, outcome, lower=1)[0]
        at_reference = self.instrument_kernel.gram(self.reference[None], z2).ravel() @ (
            roots * dual
        )
        return np.asarray(outcome - ridge * dual - roots * at_reference)


def _gram(
    kernel: Kernel, a: Floats, b: Floats, left: Floats, right: Floats, less: Floats | None = None
) -> Floats:
    gram = kernel.gram(b, a).T
    if less is not None:
        gram -= kernel.gram(a, less[None])
    if (left != 1).any() or (right != 1).any():
        gram *= left[:, None]
        gram *= right
    return gram


def _cholesky(gram: Floats, ridge: float) -> Floats:
    np.einsum("ii->i", gram)[:] += ridge
    with blas_threads():
        factor, failed = lapack.dpotrf(gram, lower=1, overwrite_a=1, clean=0)
    if failed or not ridge:
        raise ValueError(
            "the instruments' Gram matrix is singular at this penalty. Raise lambda1 and lambda2, "
            f"or rescale the instruments. {ADVICE}"
        )
    return np.asarray(factor)


def _solve(matrix: Floats, ridge: float, target: Floats) -> Floats:
    """Solve in place by pivoted Cholesky, which stops where the ridge is lost in rounding."""
    diagonal = np.einsum("ii->i", matrix)
    diagonal += ridge
    if not np.isfinite(diagonal).all():
        raise ValueError(f"the kernel overflows in these units. Rescale the columns. {ADVICE}")
    tolerance = _ROUNDING * diagonal.max()
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=1, overwrite_a=1)
    factor[rank:], factor[:, rank:] = 0.0, 0.0
    np.einsum("ii->i", factor)[rank:] = 1.0
    permuted = target[pivots - 1]
    permuted[rank:] = 0.0
    result = np.empty_like(target)
    result[pivots - 1] = lapack.dpotrs(factor, permuted, lower=1)[0]
    return result
