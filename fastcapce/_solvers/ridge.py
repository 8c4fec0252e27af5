"""Penalised least squares on a small system: the last step of every estimator."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fastcapce._types import Floats
from fastcapce.kernels._linalg import ROUNDING, svd

_WELL_CONDITIONED = 1e6  # Up to this condition number, the normal equations keep ten digits.
_SMALL = 16  # Up to this size an SVD is as quick as a QR.
_BEYOND_DIGITS = 1e11  # Entries so many times a penalty's root have errors that rival it.
_GRADED = 1e5  # Past this, rounding error can outweigh the penalty, and only an SVD cuts it off.
# Singular values below these shares of the largest count as zero: with a penalty, only those that
# are rounding error; without, also those that would magnify it past all use.
_PENALISED_CUTOFF, _UNPENALISED_CUTOFF = 1e-15, 1e-9


class Ridge(NamedTuple):
    """Coefficients `root @ u + free @ v`, with the penalty `strength` × ‖u‖².

    A penalty matrix Ω = strength × (root rootᵀ)⁻¹ is never formed: in raw units its entries, and
    those of DᵀD, span more digits than a float has.
    """

    root: Floats
    strength: float
    free: Floats | None = None

    def gain(self, design: Floats) -> Floats:
        """Return the matrix that takes a target to its coefficients, for a design or a stack."""
        if self.free is None or not self.free.shape[1]:
            return self.root @ _inverse(design @ self.root, self.strength)
        absorb = self.free @ _inverse(design @ self.free, 0.0)
        rest = self.root - absorb @ (design @ self.root)
        return absorb + rest @ _inverse(design @ rest, self.strength)

    def residual(self, design: Floats, target: Floats) -> Floats:
        """Return the target less its fit. Subtracting would bury a faint penalty's in rounding."""
        matrix, size = design @ self.root, np.linalg.norm(target)
        if self.free is not None and self.free.shape[1]:
            fit = design @ self.free @ _inverse(design @ self.free, 0.0)
            matrix, target = matrix - fit @ matrix, target - fit @ target
        left, values, _ = svd(matrix)
        kept = values > _PENALISED_CUTOFF * values[:1]
        left, values = left[:, kept], values[kept]
        beyond = target - left @ (within := left.T @ target)
        beyond *= np.linalg.norm(beyond) > _UNPENALISED_CUTOFF * size
        return np.asarray(beyond + left @ (within * self.strength / (values**2 + self.strength)))

    def loses_digits(self, design: Floats) -> bool:
        """Tell whether rounding error, and not the penalty, decides some direction."""
        matrix, size = design @ self.root, math.sqrt(self.strength)
        if not size or abs(matrix).max(initial=0.0) < _BEYOND_DIGITS * size:
            return False
        used = matrix[:, abs(matrix).max(axis=0) > size]
        _, values, _ = svd(used)
        return bool(len(values) < used.shape[1] or values[-1] < ROUNDING * values[0])

    def shrinkage(self, gain: Floats, design: Floats) -> Floats:
        """Return a root of H⁻¹ΩH⁻¹, with H = DᵀD + Ω: the bias's covariance if Ω is a prior."""
        left = self.root - gain @ (design @ self.root)
        return left if self.strength == 1 else left / math.sqrt(self.strength)


def _inverse(matrix: Floats, strength: float) -> Floats:
    """Return (MᵀM + strength·I)⁻¹Mᵀ; with no penalty, a generalised inverse."""
    root = math.sqrt(strength)
    if matrix.ndim == 2 and 0 < np.vdot(matrix, matrix) < _WELL_CONDITIONED * strength:
        tall = len(matrix) > matrix.shape[1]
        wide = matrix.T if tall else matrix
        (gram := wide @ wide.T).flat[:: len(wide) + 1] += strength
        # A product with the inverse of a small factor is quicker than two triangular solves.
        inverse, _ = lapack.dtrtri(lapack.dpotrf(gram.T, overwrite_a=True)[0], overwrite_c=True)
        found = inverse @ (inverse.T @ wide)
        return np.asarray(found if tall else found.T)
    if matrix.ndim == 2 and min(matrix.shape) > _SMALL and abs(matrix).max() < _GRADED * root:
        # With [Mᵀ; √strength·I] = [Q₁; Q₂]R the answer is Q₁Q₂ᵀ/√strength: as stable, and quicker.
        stacked = np.concatenate([matrix.T, root * np.eye(len(matrix))])
        q = lapack.dorgqr(*lapack.dgeqrf(stacked)[:2])[0]
        return np.asarray(q[: matrix.shape[1]] @ q[matrix.shape[1] :].T / root)
    scale: Floats | float = 1.0
    if not strength:  # Only then is the solution free of the columns' scales.
        norms = np.sqrt((matrix * matrix).sum(axis=-2, keepdims=True))
        scale = np.where(norms > 0, norms, 1.0).mT
        matrix = matrix / scale.mT
    left, values, right = svd(matrix)
    largest = values[..., :1]
    present = values > (_PENALISED_CUTOFF if strength else _UNPENALISED_CUTOFF) * largest
    values = np.where(present, values, np.inf)
    shrunk = 1 / (values + strength / values)
    found = np.asarray((right.mT * shrunk[..., None, :]) @ left.mT / scale)
    if strength or matrix.ndim > 2 or present.sum() == matrix.shape[1]:
        return found
    # Of all the solutions, take the least in the given coordinates. In the scaled ones, a column
    # that is next to nothing would share equally in the effect of any column that it repeats.
    seen = np.linalg.qr((right[present] * np.transpose(scale)).T).Q
    return np.asarray(seen @ (seen.T @ found))
