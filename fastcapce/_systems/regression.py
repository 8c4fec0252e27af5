"""One sample's first stages, from its Gram matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastcapce._systems.layout import Layout, X
from fastcapce._types import Floats
from fastcapce.kernels._linalg import whitener


class Regression:
    """One sample's regression of the targets (Φ, x, y) on the nuisance B and the instruments A.

    Attributes
    ----------
    n_nuisance : int
        The rank of B.
    partialled : ndarray
        The Gram matrix of A and the targets, with B partialled out.
    squares : ndarray
        Its diagonal before that.
    whiten : ndarray, shape (r, n_A)
        Turns the partialled instruments into r orthonormal ones.
    explained : ndarray, shape (r, k + 2)
        The targets' coefficients on those.
    among_instruments, targets : ndarray, shapes (n_A, n_A) and (k + 2, k + 2)
        The two diagonal blocks of `partialled`.
    target_squares : ndarray, shape (k + 2,)
        The targets' part of `squares`.
    """

    def __init__(self, layout: Layout, gram: Floats) -> None:
        b, a = layout.n_nuisance, len(layout.stage.excluded)
        whiten = whitener(gram[:b, :b])
        projected = whiten @ gram[:b, b:]
        self.n_nuisance, self._whiten_nuisance = len(whiten), whiten
        self.on_nuisance = whiten.T @ projected
        self.partialled = gram[b:, b:] - projected.T @ projected
        self.squares = gram.diagonal()[b:]
        self.among_instruments, self.targets = self.partialled[:a, :a], self.partialled[a:, a:]
        self.target_squares = self.squares[a:]
        self.whiten = whitener(self.among_instruments, self.squares[:a])
        self.explained = self.whiten @ self.partialled[:a, a:]

    @cached_property
    def instruments(self) -> Floats:
        """The orthonormal instruments as combinations of B and A, shape (r, n_B + n_A)."""
        nuisance = self.whiten @ self.on_nuisance[:, : len(self.among_instruments)].T
        return np.concatenate([-nuisance, self.whiten], axis=1)

    @cached_property
    def nuisance(self) -> Floats:
        """An orthonormal basis of B, likewise."""
        zeros = np.zeros((self.n_nuisance, len(self.among_instruments)))
        return np.concatenate([self._whiten_nuisance, zeros], axis=1)

    @cached_property
    def of_treatment(self) -> Floats:
        """The form of v: x less its fit on B and A."""
        return self.residual(
            np.eye(1, len(self.targets), len(self.targets) + X).ravel(), reduced=True
        )

    @cached_property
    def prediction(self) -> Floats:
        """The form of x's fit on A, given B."""
        return np.concatenate(
            [self.explained[:, X] @ self.instruments, np.zeros(len(self.targets))]
        )

    def in_order(self, tiers: Sequence[Floats]) -> list[Floats]:
        """Return an orthonormal basis, perhaps empty, of what each tier of combinations adds."""
        coordinates = self.among_instruments @ self.whiten.T
        bases, done = [], np.zeros((0, len(self.whiten)))
        for combinations in tiers:
            new, room = combinations @ coordinates, len(self.whiten) - len(done)
            new -= new @ done.T @ done
            reference = combinations**2 @ self.squares[: len(coordinates)]
            bases.append((whitener(new @ new.T, reference) @ new)[:room] if room else new[:0])
            done = np.concatenate([done, bases[-1]])
        return bases

    def reduced_targets(self, sums: Floats) -> Floats:
        """Take sums (m, features) over the rows to those of the targets' residuals on B and A."""
        b, a = len(self.on_nuisance), len(self.among_instruments)
        partialled = sums[:, b:] - sums[:, :b] @ self.on_nuisance
        return np.asarray(partialled[:, a:] - partialled[:, :a] @ self.whiten.T @ self.explained)

    def leading(self, count: int) -> Floats:
        """Return an orthonormal basis of the first `count` of A, in the orthonormal instruments."""
        if count == len(self.among_instruments):
            return np.eye(len(self.whiten))
        whiten = whitener(self.among_instruments[:count, :count], self.squares[:count])
        return whiten @ self.among_instruments[:count] @ self.whiten.T

    def residual(self, target: Floats, *, reduced: bool) -> Floats:
        """Return the form of a combination of targets less its fit on B, or if `reduced`, A too."""
        b, a = len(self.on_nuisance), len(self.among_instruments)
        form = np.zeros(b + a + len(target))
        form[b + a :] = target
        if reduced:
            form[b : b + a] -= self.explained @ target @ self.whiten
        form[:b] -= self.on_nuisance @ form[b:]
        return form

    def unexplained(self, target: Floats, *, reduced: bool) -> float:
        """Return the weighted sum of squares of that residual."""
        fitted = self.explained @ target
        return max(float(target @ self.targets @ target - reduced * (fitted @ fitted)), 0.0)
