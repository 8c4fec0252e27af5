"""The sampling design: one sample or two, each with its weights, clusters and fixed effects."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fastcapce._features.features import Features, Grouping
from fastcapce._moments.column_passes import SquaredWeights, TotalWeight
from fastcapce._moments.dependence import Dependence, Independent, Meat, Pair, TwoWay
from fastcapce._moments.fixed_effects import Absorber
from fastcapce._moments.gram_passes import Cell, Means
from fastcapce._moments.keys import RowKeys
from fastcapce._moments.level_passes import ClustersByLevel, Effect, SumsByClusterAndLevel
from fastcapce._moments.multipliers import Resamples
from fastcapce._moments.rows import Chunk, Precision, Reader, Rows, read_weights
from fastcapce._moments.score_passes import Scores
from fastcapce._moments.shared_sums import Kept, SharedSums
from fastcapce._moments.source import (
    PILOT_ROWS,
    Changed,
    InMemory,
    MultiplierSampler,
    Pass,
    Source,
    Sums,
)
from fastcapce._moments.totals import SparseTotals, by_turns
from fastcapce._types import BySample, Flags, Floats, Range
from fastcapce.kernels._linalg import TINY

_EQUAL = 1 + 1e-9  # Kish's factor for equal weights, with room for rounding.
# Within this factor of one, no power of a weight that a fit takes overflows.
_ORDINARY_WEIGHT = 1e12
MOST_KEPT = 2**21  # Rows. A column of so many takes 16 MB.


class Counts(NamedTuple):
    """What estimates and tests must know of a sample's size, once its rows are gone."""

    n_rows: int
    n_units: int  # The independent ones: clusters, or else rows.
    unit: str  # What each is called.
    dependent: bool
    absorbs: bool
    n_absorbed: int  # The degrees of freedom that fixed effects take, beyond a constant.
    n_charged: int  # As many of those as are not nested in clusters.
    kish_factor: float
    wald_scale: float  # The small-sample factor of a Wald statistic, for each degree of freedom.

    def residual_df(self, n_fitted: int) -> int:
        """Return the degrees of freedom that are left after fitting so many coefficients."""
        return max(self.n_rows - self.n_absorbed - n_fitted, 1)

    def robust_df(self, n_fitted: int) -> int:
        """Return those of a robust covariance, which effects nested in its clusters do not cost."""
        return max(self.n_rows - self.n_charged - n_fitted, 1)

    def absorbed_share(self, n_controls: int) -> float:
        """Return the share of independent rows' noise that controls and effects take.

        A count says little of what they take from clusters, and there this is zero.
        """
        return 0.0 if self.dependent else 1 - self.residual_df(n_controls) / self.n_rows

    def error_variance(self, squares: float, n_fitted: int) -> float:
        """Take a weighted sum of squared residuals to the variance of one orthonormal moment.

        This supposes that the errors have one variance.
        """
        return squares * self.kish_factor / self.residual_df(n_fitted)


@dataclass(frozen=True, eq=False)
class Sample:
    """One of a fit's one or two samples."""

    source: Source
    dependence: Dependence
    absorber: Absorber | None = None
    _means: WeakKeyDictionary[Features, Floats] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.source.count

    @cached_property
    def pilot(self) -> Rows:
        """The rows that choose scales, knots and the variance model: all, or a fixed subsample."""
        return self.source.pilot(PILOT_ROWS)

    @property
    def within_pilot(self) -> bool:
        """Whether the pilot is all the rows."""
        return self.count <= PILOT_ROWS

    @property
    def distinct(self) -> int:
        """About the number of different rows, which sets the size of a flexible model.

        Unlike the row count or the sum of weights, it is the same for whole-number weights as for
        repeated rows, and for weights on any scale.
        """
        return self.pilot.distinct * self.count // self.pilot.count

    @property
    def weighted(self) -> bool:
        """Whether the user gave weights."""
        return self.pilot.weights is not None

    @property
    def dependent(self) -> bool:
        """Whether the errors of different rows may be correlated."""
        return not isinstance(self.dependence, Independent)

    @property
    def two_way(self) -> bool:
        """Whether rows of different units may be correlated too."""
        return isinstance(self.dependence, TwoWay)

    @property
    def shocks_absorbed(self) -> bool:
        """Whether the fixed effects take up whatever a whole cluster shares."""
        absorber = self.absorber
        return bool(absorber and len(absorber.crossed) < len(absorber.effects) and not self.two_way)

    @property
    def plain(self) -> bool:
        """Whether the rows are independent, and all weigh the same."""
        return not self.dependent and self.kish_factor <= _EQUAL

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.dependence.n_units(self.count)

    @property
    def n_multipliers(self) -> int:
        """The most rows or clusters whose multipliers one resample holds at once."""
        if not self.source.streamed:
            return self.count
        return max((way.clusters.count for way in self.dependence.ways(self.source)), default=1)

    @cached_property
    def counts(self) -> Counts:
        """Its sizes and degrees of freedom."""
        absorber, dependence = self.absorber, self.dependence
        return Counts(
            self.count,
            self.n_units,
            dependence.unit,
            self.dependent,
            absorbs=absorber is not None,
            n_absorbed=self.n_absorbed,
            n_charged=0 if absorber is None else absorber.share(absorber.charged, self.count),
            kish_factor=self.kish_factor,
            wald_scale=dependence.wald_scale(self.count),
        )

    def pilot_weights(self) -> Floats:
        """Return the weight of each pilot row."""
        return read_weights(self.pilot)

    @property
    def mean_weight(self) -> float:
        """The mean of the weights."""
        return self.total_weight / self.count

    def changed(self, change: Callable[[Rows], Rows]) -> "Sample":
        """Put every row through a change. There may be no effects yet."""
        return Sample(Changed(self.source, change), self.dependence)

    def with_columns(self, columns: Callable[[Floats], Sequence[Floats]]) -> "Sample":
        """Add those that a function gives. A large or streamed sample finds them in each pass."""
        source = InMemory(self.pilot) if self.within_pilot else self.source
        if isinstance(source, InMemory) and self.count <= MOST_KEPT:
            return replace(self, source=source.with_columns(columns))
        return replace(self, source=Changed(source, partial(_with_columns, columns)))

    @cached_property
    def typical_weight(self) -> float:
        """Σ weight² / Σ weight: the weight of the row under a random unit of mass."""
        return (
            self.total_weight * self.source.run(SquaredWeights(self.total_weight))
            if self.weighted
            else 1.0
        )

    def means(self, features: Features) -> Floats:
        """Return some features' means over every row."""
        if features not in self._means:  # Those of the slopes size a prior, and are an answer too.
            self._means[features] = self.source.run(Means(features, self.total_weight))
        return self._means[features]

    def cluster_totals(self, values: Floats, expansion: float) -> Floats:
        """Return the total of `values` (m, rows) in each pilot row's unit; see `Dependence`."""
        return self.dependence.cluster_totals(self.pilot, values, expansion)

    def confines(self, cells: Sequence[Cell]) -> Flags:
        """Flag the cells that lie within one cluster."""
        found = self.dependence.confines(self.on_pilot().source, cells)
        if found.any() and not self.within_pilot:
            return self.dependence.confines(self.source, cells)
        return found

    def design_effect(self, scores: Floats) -> float:
        """Return how far clusters inflate the variance of a sum of scores over all the rows.

        There is a score for each pilot row, with its weight in it.
        """
        if not self.dependent:
            return 1.0
        [totals] = self.cluster_totals(scores[None], self.count / self.pilot.count)
        return max(float(totals @ scores) / max(float(scores @ scores), TINY), 1.0)

    def absorbing(self, effects: Sequence[Effect]) -> "Sample":
        """Return the sample with some fixed effects."""
        ways, nested = self.dependence.ways(self.source), set()
        for effect, (clusters, source) in itertools.product(effects, ways):
            if effect.size >= clusters.count and effect.column not in nested:
                nested |= {effect.column} if _within_clusters(effect, source) else set()
        return replace(self, absorber=Absorber(self.source, effects, nested))

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom that the effects take from these rows, beyond a constant."""
        return 0 if self.absorber is None else self.absorber.share(self.absorber.df, self.count)

    def within(
        self,
        features: Features,
        precision: Precision | None = None,
        grouping: Grouping | None = None,
    ) -> Features:
        """Return some features as a fit must see them: less any effects, but with their means."""
        absorber = self.absorber
        return features if absorber is None else absorber.within(features, precision, grouping)

    def absorbed_by_cluster(
        self, way: int, features: Features, contrast: Floats, read: Reader
    ) -> float:
        """Return the squares that the effects explain of each cluster's part of a `contrast`.

        Each effect is taken alone, and those nested in the clusters not at all.
        """
        if (absorber := self.absorber) is None:
            return 0.0
        (clusters, source), found = self.dependence.ways(self.source)[way], 0.0
        for effect in absorber.crossed:
            task = SumsByClusterAndLevel(clusters.count, effect, features, contrast, read)
            masses = absorber.masses(effect, read.precision)
            for some in by_turns(source, (clusters.count, effect.size), SparseTotals.BYTES_EACH):
                found += _explained(some.run(task), masses)
        return found

    def meat(self, scores: Scores, pairs: list[Pair]) -> Meat:
        """Estimate the covariances of some pairs of scores, and find the influential units."""
        return self.dependence.meat(self.source, scores, pairs)

    def with_multipliers(self, sampler: MultiplierSampler) -> "Sample":
        """Return the sample under random multipliers, one set for each independent unit."""
        return replace(self, source=self.dependence.with_multipliers(self.source, sampler))

    def fold(self, keys: RowKeys, n_cuts: int) -> "Sample":
        """Return the sample under multipliers that share its units out among folds."""
        return replace(self, source=self.dependence.fold(self.source, keys, n_cuts))

    def on_pilot(self, grouping: Grouping | None = None) -> "Sample":
        """Return the pilot as a sample of its own, sorted if there is a `grouping`."""
        if grouping is not None:
            return self.holding(self.pilot.sorted_by(grouping))
        return self if self.within_pilot else self.holding(self.pilot)

    @property
    def merged(self) -> "Sample":
        """A small sample with its repeated rows joined, which then count as whole weights would."""
        return self._merged or self

    @cached_property
    def _merged(self) -> "Sample | None":  # Keeping itself would keep its rows after the fit.
        rows = self.pilot.merged() if self.within_pilot else self.pilot
        return None if rows is self.pilot else self.holding(rows)

    def holding(self, rows: Rows) -> "Sample":
        """Return a sample of some rows that were made from the pilot's."""
        return replace(self, source=InMemory(rows))

    def every_row(self) -> Chunk:
        """Read all the rows and their weights at once. This is for the dense solver alone."""
        return Reader()(self.source.every_row())

    @cached_property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return self.source.run(TotalWeight()) if self.weighted else float(self.count)

    @property
    def kish_factor(self) -> float:
        """Kish's factor, by which unequal weights inflate the variance of a mean."""
        return self.typical_weight / self.mean_weight


def _with_columns(columns: Callable[[Floats], Sequence[Floats]], rows: Rows) -> Rows:
    return replace(rows, columns=(*(data := rows.read()), *columns(data)))


def _within_clusters(effect: Effect, source: Source) -> bool:
    if isinstance(source, InMemory) and source.rows.columns[effect.column] is source.rows.clusters:
        return True
    codes = source.run(ClustersByLevel(effect))
    return bool((codes.least == codes.greatest).all())


def _explained(by_cluster: SparseTotals, masses: Floats) -> float:
    totals = (sums := by_cluster.table()).sum(axis=1)
    return float(sums.data**2 @ (1 / masses[sums.indices]) - totals @ totals / masses.sum())


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """One sample, or two that are independent of each other, each with its weights and clusters.

    Every pass starts here, and tuning, covariances, tests, warnings and the bootstrap ask here.
    """

    samples: BySample[Sample]
    shared: SharedSums | None = None  # With the fits of other outcomes on the same rows.

    @property
    def two_samples(self) -> bool:
        """Whether the outcome comes from a sample of its own."""
        return len(self.samples) == 2

    @property
    def plain(self) -> bool:
        """Whether all rows are independent, and weigh the same within their sample."""
        return all(sample.plain for sample in self.samples)

    @property
    def absorbs(self) -> bool:
        """Whether there are fixed effects."""
        return self.samples.treatment.absorber is not None

    @property
    def counts(self) -> BySample[Counts]:
        """Each sample's sizes and degrees of freedom."""
        return BySample([sample.counts for sample in self.samples])

    @property
    def n_rows(self) -> tuple[int, ...]:
        """The number of rows in each sample."""
        return tuple(sample.count for sample in self.samples)

    @property
    def fewest_units(self) -> int:
        """The number of independent units in the sample that has fewer."""
        return min(sample.n_units for sample in self.samples)

    @property
    def streamed(self) -> bool:
        """Whether a pass reads some sample's rows anew."""
        return any(sample.source.streamed for sample in self.samples)

    @property
    def n_multipliers(self) -> int:
        """The most units whose multipliers one resample holds at once."""
        return max(sample.n_multipliers for sample in self.samples)

    @property
    def within_pilot(self) -> bool:
        """Whether each sample's pilot is all its rows."""
        return all(sample.within_pilot for sample in self.samples)

    @property
    def covariance_name(self) -> str:
        """What kind of covariance it gives."""
        names = (sample.dependence.name for sample in self.samples if sample.dependent)
        return next(names, Independent.name)

    def require_rows(self, needed: int) -> None:
        """Refuse a sample that is smaller than the model."""
        for sample in self.samples:
            if sample.count < needed + sample.n_absorbed:
                taken = f", of which the absorbed effects take {sample.n_absorbed}"
                raise ValueError(
                    f"the data have {sample.count} usable rows, but this model needs at least "
                    f"{needed + sample.n_absorbed}{taken if sample.n_absorbed else ''}. Add rows, "
                    "or use fewer terms, covariates, controls or instruments."
                )

    def run(self, task: Pass[Sums]) -> BySample[Sums]:
        """Add up a pass over each sample."""
        return BySample([sample.source.run(task) for sample in self.samples])

    def on_pilot(self, grouping: Grouping | None) -> "SamplingDesign":
        """Return the design of the pilot rows alone, sorted if there is a `grouping`."""
        return replace(self, samples=self.samples.map(lambda sample: sample.on_pilot(grouping)))

    def once(self, find: Callable[[], Kept], *inputs: object) -> Kept:
        """Return what `find` gives, and share it with other outcomes' fits of the same `inputs`.

        It may depend on these rows too, but not on their outcome. It may not warn, and no fit may
        change what it gives.
        """
        if self.shared is None:
            return find()
        sample = self.samples.outcome
        return self.shared.once(find, sample.count, sample.pilot, *inputs)

    def under(self, precision: Precision | None) -> "SamplingDesign":
        """Return the design for sums under any efficient weights, which no other outcome has."""
        return self if precision is None or self.shared is None else replace(self, shared=None)

    def means(self, slopes: Features) -> Floats:
        """Return the means of some slopes in the treatment's sample."""
        return self.once(partial(self.samples.treatment.means, slopes), "means", slopes)

    def absorbing(self, columns: Sequence[int], ranges: BySample[list[Range]]) -> "SamplingDesign":
        """Give each sample the effects whose codes, from zero up, are in some `columns`."""
        effects = ([Effect(j, int(max(own[j])) + 1) for j in columns] for own in ranges)
        return SamplingDesign(BySample(map(Sample.absorbing, self.samples, effects)))

    def changed(self, change: Callable[[Rows], Rows]) -> "SamplingDesign":
        """Put every row through a change. There may be no effects yet."""
        return SamplingDesign(self.samples.map(lambda sample: sample.changed(change)))

    def evenly_weighted(self) -> "SamplingDesign":
        """Give each sample's weights a mean of one, where their own scales could matter."""
        means = [sample.mean_weight for sample in self.samples]
        if min(means) == max(means) and 1 / _ORDINARY_WEIGHT < means[0] < _ORDINARY_WEIGHT:
            return self
        pairs = zip(self.samples, means, strict=True)
        samples = (p if m == 1 else p.changed(methodcaller("reweighted", 1 / m)) for p, m in pairs)
        return SamplingDesign(BySample(samples))

    def to_weights_scale(self, penalties: Sequence[float]) -> list[float]:
        """Take penalties that suit weights of mean one to those that suit these weights."""
        return [penalty * self.samples.outcome.mean_weight for penalty in penalties]

    def in_folds(self, keys: BySample[RowKeys], seed: int, n_cuts: int = 1) -> "SamplingDesign":
        """Cut some quarters from each sample's units: a pass gives the rest's sums, then theirs."""
        seeds = np.random.SeedSequence(seed).generate_state(len(keys), np.uint64).tolist()
        seeded = (replace(own, seed=number) for own, number in zip(keys, seeds, strict=True))
        return SamplingDesign(BySample(map(Sample.fold, self.samples, seeded, [n_cuts] * 2)))

    def resampled(self, number: int, generator: np.random.Generator) -> "SamplingDesign":
        """Resample each sample's units: a pass then gives sums for each of `number` resamples."""
        return SamplingDesign(
            self.samples.map(lambda sample: sample.with_multipliers(Resamples(number, generator)))
        )
