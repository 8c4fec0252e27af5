"""A first stage: the nuisance basis B, and the instruments A that are excluded from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fastcapce import _checks
from fastcapce._features import monomials as mono
from fastcapce._features.families import QUADRATIC
from fastcapce._features.monomials import Monomial
from fastcapce._features.products import ONE, Feature, tensor
from fastcapce._sample.sample import Sample

CONSTANT = 0  # The place of the constant, in the nuisance and so in every Gram matrix.
_MOST_DEFAULT_POWERS = 30  # More would add more bias than strength.


@dataclass(frozen=True)
class FirstStage:
    """Regressors of the first stage.

    `nuisance` starts with the constant and the controls. `excluded` starts with the instruments
    themselves, and its first `n_main` features depend on the instruments alone. The
    `n_optional` features ask for no rows of their own, as a kernel's landmarks do not.
    """

    nuisance: list[Feature]
    excluded: list[Feature]
    n_main: int
    n_optional: int = 0

    def as_stand_in(self) -> "FirstStage":
        """Return a stage that asks for no rows, as the dense solver that it serves does not."""
        return replace(self, n_optional=len(self.nuisance) + len(self.excluded))


def many_instruments(sample: Sample) -> bool:
    """Tell whether the instruments are too many for each to have a square and products."""
    return math.comb(len(sample.instruments) + QUADRATIC, QUADRATIC) > _MOST_DEFAULT_POWERS


def instrument_powers(sample: Sample, degree: int | None, default: int) -> list[Monomial]:
    """List non-constant monomials in the instruments. A default degree falls if they are many."""
    count = len(sample.instruments)
    if degree is None:
        degree = default
        while degree > 1 and math.comb(count + degree, degree) > _MOST_DEFAULT_POWERS:
            degree -= 1
    _checks.term_count("the first stage", math.comb(count + degree, degree), "Lower its degree.")
    return [m for m in mono.up_to(sample.caps(sample.instruments, degree), degree) if m]


def controls(sample: Sample, *, centered: bool = True) -> list[Feature]:
    """Return the standardised controls, which follow the constant in every nuisance basis.

    Where the constant is never penalised they need not be `centered`, and are then far cheaper.
    """
    return (sample.linear.standardised if centered else sample.linear.features)(sample.controls)


def polynomial_stage(
    sample: Sample, powers: Sequence[Monomial], interactions: Sequence[Monomial] = ()
) -> FirstStage:
    """Return q(z) ⊗ (1, r(w)), with r(w) as the only nuisance beside the controls."""
    families = mono.polynomials(sample.columns, sample.instruments, hermite=True)
    main = [mono.level(power, families) for power in powers]
    families = mono.polynomials(sample.columns, sample.covariates) if interactions else {}
    others = [mono.level(monomial, families) for monomial in interactions]
    nuisance = [ONE, *controls(sample), *others]
    return FirstStage(nuisance, main + tensor(main, others), len(main))
