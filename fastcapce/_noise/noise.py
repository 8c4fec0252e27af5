"""The one object that says how a fit's errors depend on each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np

from fastcapce._noise.by_sample import BySample
from fastcapce._noise.dependence import Independent
from fastcapce._noise.part import Part
from fastcapce._noise.resamples import Resamples
from fastcapce._passes.levels import Effect
from fastcapce._rows.grouping import Grouping
from fastcapce._rows.keys import RowKeys
from fastcapce._rows.rows import Rows
from fastcapce._rows.source import Pass, Sums
from fastcapce._types import Range

_ORDINARY_WEIGHT = (
    1e12  # Within this factor of one, no power of a weight that a fit takes overflows.
)


@dataclass(frozen=True, eq=False)
class Noise:
    """One sample, or two that are independent of each other, each with its weights and clusters.

    Every pass starts here, and tuning, covariances, tests, warnings and the bootstrap ask here.
    """

    parts: BySample[Part]

    @property
    def two_samples(self) -> bool:
        """Whether the outcome comes from a sample of its own."""
        return len(self.parts) == 2

    @property
    def plain(self) -> bool:
        """Whether all rows are independent, and weigh the same within their sample."""
        return all(part.plain for part in self.parts)

    @property
    def absorbs(self) -> bool:
        """Whether there are fixed effects."""
        return self.parts.treatment.absorber is not None

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of rows in each sample."""
        return tuple(part.count for part in self.parts)

    @property
    def fewest_units(self) -> int:
        """The number of independent units in the sample that has fewer."""
        return min(part.n_units for part in self.parts)

    @property
    def streamed(self) -> bool:
        """Whether a pass reads some sample's rows anew."""
        return any(part.source.streamed for part in self.parts)

    @property
    def n_dealt(self) -> int:
        """The most units whose multipliers one resample holds at once."""
        return max(part.n_dealt for part in self.parts)

    @property
    def within_pilot(self) -> bool:
        """Whether each sample's pilot is all its rows."""
        return all(part.within_pilot for part in self.parts)

    @property
    def covariance_name(self) -> str:
        """What kind of covariance this noise gives."""
        names = (part.dependence.name for part in self.parts if part.dependent)
        return next(names, Independent.name)

    def require_rows(self, needed: int) -> None:
        """Refuse a sample that is smaller than the model."""
        for part in self.parts:
            if part.count < needed + part.n_absorbed:
                taken = f", of which the absorbed effects take {part.n_absorbed}"
                raise ValueError(
                    f"the data have {part.count} usable rows, but this model needs at least "
                    f"{needed + part.n_absorbed}{taken if part.n_absorbed else ''}. Add rows, or "
                    "use fewer terms, covariates, controls or instruments."
                )

    def run(self, task: Pass[Sums]) -> BySample[Sums]:
        """Add up a pass over each sample."""
        return BySample([part.source.run(task) for part in self.parts])

    def on_pilot(self, grouping: Grouping | None) -> "Noise":
        """Return the noise of the pilot rows alone, sorted if there is a `grouping`."""
        return Noise(self.parts.map(lambda part: part.on_pilot(grouping)))

    def absorbing(self, columns: Sequence[int], ranges: BySample[list[Range]]) -> "Noise":
        """Give each sample the effects whose codes, from zero up, are in some `columns`."""
        effects = ([Effect(j, int(max(own[j])) + 1) for j in columns] for own in ranges)
        return Noise(BySample(map(Part.absorbing, self.parts, effects)))

    def changed(self, change: Callable[[Rows], Rows]) -> "Noise":
        """Put every row through a change. There may be no effects yet."""
        return Noise(self.parts.map(lambda part: part.changed(change)))

    def evenly_weighted(self) -> "Noise":
        """Give each sample's weights a mean of one, where their own scales could matter."""
        means = [part.mean_weight for part in self.parts]
        if min(means) == max(means) and 1 / _ORDINARY_WEIGHT < means[0] < _ORDINARY_WEIGHT:
            return self
        pairs = zip(self.parts, means, strict=True)
        parts = (p if m == 1 else p.changed(methodcaller("reweighted", 1 / m)) for p, m in pairs)
        return Noise(BySample(parts))

    def to_weights_scale(self, penalties: Sequence[float]) -> list[float]:
        """Take penalties that suit weights of mean one to those that suit these weights."""
        return [penalty * self.parts.outcome.mean_weight for penalty in penalties]

    def in_folds(self, keys: BySample[RowKeys], seed: int) -> "Noise":
        """Split each sample's units: a pass then gives training sums and held-out ones."""
        seeds = np.random.SeedSequence(seed).generate_state(len(keys), np.uint64).tolist()
        seeded = (replace(own, seed=number) for own, number in zip(keys, seeds, strict=True))
        return Noise(BySample(map(Part.fold, self.parts, seeded)))

    def resampled(self, number: int, generator: np.random.Generator) -> "Noise":
        """Resample each sample's units: a pass then gives sums for each of `number` resamples."""
        return Noise(self.parts.map(lambda part: part.deal(Resamples(number, generator))))
