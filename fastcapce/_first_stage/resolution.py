"""How finely a fit has been asked to follow each variable, and each product of variables."""

import operator
from collections.abc import Iterable
from typing import NamedTuple

from fastcapce._sample.sample import Sample

MOST_SPANS = 128  # Knots lie on a grid of 200 quantiles.


class Product(NamedTuple):
    """Splines on so many `spans` of each of some `columns`, which rise, multiplied together.

    The treatment stands for the instruments too, as they alone can show its shape.
    """

    columns: tuple[int, ...]
    spans: tuple[int, ...]

    @classmethod
    def doubled(cls, column: int, spans: int) -> "Product":
        """Return splines of one column, on a power of two that is at least twice some `spans`."""
        return cls((column,), (min(2 ** (2 * spans - 1).bit_length(), MOST_SPANS),))

    def within(self, other: "Product") -> bool:
        """Tell whether another product is of the same columns, and as fine in each."""
        return self.columns == other.columns and all(map(operator.le, self.spans, other.spans))


def finest_of(products: Iterable[Product]) -> tuple[Product, ...]:
    """Drop each product that is within another.

    One pair may keep several, each fine in one column. A sharp edge needs just that, and one that
    was fine in both would be many times larger.
    """
    every = sorted(set(products))
    return tuple(p for p in every if not any(p.within(q) for q in every if q != p))


class Resolution(NamedTuple):
    """What the residuals have asked for, beyond the defaults: in m(w), and in the effect."""

    nuisance: tuple[Product, ...] = ()
    effect: tuple[Product, ...] = ()

    @classmethod
    def for_given_form(cls, sample: Sample) -> "Resolution":
        """Start a form that the user gave, which holds the products of two covariates outright."""
        pairs = sample.covariate_pairs
        return cls(effect=tuple(Product(pair, (1, 1)) for pair in pairs if len(pairs) == 1))

    @property
    def products(self) -> tuple[Product, ...]:
        """All that was asked for."""
        return self.nuisance + self.effect

    @property
    def effect_pairs(self) -> list[Product]:
        """The products of two variables in the effect."""
        return [product for product in self.effect if len(product.columns) > 1]

    def finest(self, column: int) -> int:
        """Return the most spans that anything asks of a column."""
        asked = (dict(zip(*product, strict=True)).get(column, 0) for product in self.products)
        return max(asked, default=0)

    def of_effect(self, column: int) -> int:
        """Return the spans that the effect needs in one column alone."""
        return max(
            (max(spans) for columns, spans in self.effect if columns == (column,)), default=0
        )

    def names_beyond(self, start: "Resolution", sample: Sample) -> tuple[str, ...]:
        """Name what has been asked for since the `start`, such as m(age, income) or effect(age)."""
        names = (
            f"{label}({sample.listed(product.columns)})"
            for label, asked, before in zip(("m", "effect"), self, start, strict=True)
            for product in asked
            if product not in before
        )
        return tuple(dict.fromkeys(names))
