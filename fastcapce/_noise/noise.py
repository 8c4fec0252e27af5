"""The one object that says how a fit's errors depend on each other."""

from dataclasses import dataclass

import numpy as np

from fastcapce._noise import dealers
from fastcapce._noise.by_sample import BySample
from fastcapce._noise.dependence import Independent
from fastcapce._noise.part import Part
from fastcapce._rows.grouping import Grouping
from fastcapce._rows.source import Pass, Sums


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

    def in_folds(self, seed: int) -> "Noise":
        """Split each sample's units: a pass then gives training sums and held-out ones."""
        dealt = (part.fold(dealers.folds(seed, number)) for number, part in enumerate(self.parts))
        return Noise(BySample(dealt))

    def resampled(self, number: int, generator: np.random.Generator) -> "Noise":
        """Resample each sample's units: a pass then gives sums for each of `number` resamples."""
        return Noise(self.parts.map(lambda part: part.deal(dealers.resamples(number, generator))))
