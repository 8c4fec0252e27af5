"""How finely a fit has been asked to follow each variable, and each product of variables."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from fastcapce._sample.sample import Sample

# The spans of splines for each of some columns, by those columns in rising order. The treatment
# stands for the instruments too, as they alone can show its shape.
Spans: TypeAlias = Mapping[tuple[int, ...], tuple[int, ...]]


class Resolution(NamedTuple):
    """What the residuals have asked for, beyond the defaults: in m(w), and in the effect."""

    nuisance: Spans = {}
    effect: Spans = {}

    @classmethod
    def for_given_form(cls, sample: Sample) -> "Resolution":
        """Start a form that the user gave, which holds the products of two covariates outright."""
        pairs = sample.covariate_pairs
        return cls(effect=dict.fromkeys(pairs, (1, 1)) if len(pairs) == 1 else {})

    def finest(self, column: int) -> int:
        """Return the most spans that anything asks of a column."""
        return max(
            (
                own[key.index(column)]
                for asked in self
                for key, own in asked.items()
                if column in key
            ),
            default=0,
        )

    def of_effect(self, column: int) -> int:
        """Return the spans that the effect needs in one column alone."""
        [spans] = self.effect.get((column,), [0])
        return spans

    @property
    def effect_pairs(self) -> Spans:
        """The products of two variables in the effect."""
        return {key: spans for key, spans in self.effect.items() if len(key) > 1}


def joined(first: Spans, second: Spans) -> Spans:
    """Return the finer of two requests, for each key and each of its columns."""
    both = {**first, **second}
    return {key: tuple(map(max, first.get(key, both[key]), both[key])) for key in sorted(both)}
