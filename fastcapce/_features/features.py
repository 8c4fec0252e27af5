"""Features as products of atoms, and their evaluation by the fused kernels on well-ordered rows."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fastcapce._features.columns import TREATMENT
from fastcapce._features.families import Atom, Computed, Family, Polynomials, Splines
from fastcapce._threads import spans
from fastcapce._types import Flags, Floats, Integers
from fastcapce.kernels import _fused
from fastcapce.kernels._program import Program, ScoreContrasts

# A chunk has up to 2⁷ blocks. A few more bits order the rows within each.
_BLOCK_BITS, _SPARE_BITS = 7, 3
_BITS_IN_A_LEVEL, _MOST_LEVELS = 4, 2**11 - 1  # A key has 16 bits.
_KEYS_KEPT = 64  # A study refits a few models many times.

# A chunk repays its call many times over, yet its copies stay in the processor's cache.
_CHUNK_ROWS, _CHUNK_CELLS = 32_768, 2**19
_FEW_FEATURES = 8  # So few are quick to fill, and get chunks twice as long.
# About half a millisecond of multiply-adds: less is not worth waking a second thread for.
_WORTH_SPLITTING = 2**25
_FILLING = 8  # A feature takes about as long to fill as to enter so many sums.
_FEWEST_BLOCKS = 8  # To split a chunk. With fewer, adding the halves costs what a thread saves.
# Sorting rows by spline span leaves most features zero in each block, which pays with more
# features than this, on more spans than this.
_GROUPED_FEATURES, _GROUPED_SPANS = 20, 4


class Grouping(NamedTuple):
    """A row's key is the exclusive or of `keys[j, k]`, where `columns[j]` passes k `edges[j]`."""

    columns: Integers
    edges: Floats  # Padded with infinity.
    keys: Integers

    @classmethod
    def along(cls, knots: Mapping[int, Sequence[float]], counts: Mapping[int, int]) -> "Grouping":
        """Halve the spans between inner `knots`, always where most of the `counts` are left.

        Those are of the features that are a spline of each column, or a multiple of one.
        """
        columns = sorted(knots, key=lambda j: -counts[j])
        keys, kept = _keys(*zip(*((len(knots[j]) + 1, counts[j]) for j in columns), strict=True))
        edges = np.full((len(kept), keys.shape[1] - 1), np.inf)
        for row, j, places in zip(edges, columns, kept, strict=False):
            # A row on a knot lies in the span above it.
            row[: len(places)] = np.nextafter([knots[j][place] for place in places], -np.inf)
        return cls(np.array(columns[: len(kept)], np.int64), edges, keys)

    @classmethod
    def by_level(cls, indicators: Sequence[int], within: "Grouping | None") -> "Grouping":
        """Keep together the rows at each level of a category, in a coarser order `within` that."""
        columns, edges, keys = within or (
            np.zeros(0, np.int64),
            np.zeros((0, 1)),
            np.zeros((0, 2), np.int64),
        )
        keys = keys >> max(int(keys.max(initial=0)).bit_length() - _BITS_IN_A_LEVEL, 0)
        halves, numbers = (
            np.full((len(indicators), edges.shape[1]), np.inf),
            np.arange(len(indicators)),
        )
        levels = np.zeros((len(indicators), keys.shape[1]), np.int64)
        halves[:, 0], levels[:, 1] = 0.5, (1 + numbers % _MOST_LEVELS) << _BITS_IN_A_LEVEL
        return cls(np.r_[columns, indicators], np.r_[edges, halves], np.r_[keys, levels])


@lru_cache(maxsize=_KEYS_KEPT)
def _keys(spans: tuple[int, ...], counts: tuple[int, ...]) -> tuple[Integers, list[list[int]]]:
    """Return the keys, and which knots of each column they need.

    The columns' bits are interleaved as Gray codes, so that a cell is mostly next to the last.
    """
    halvings = sorted(
        (-count / 2**level, j)
        for j, (size, count) in enumerate(zip(spans, counts, strict=True))
        for level in range(min((size - 1).bit_length(), _BLOCK_BITS))
    )
    turns, rows, kept = [j for _, j in halvings[: _BLOCK_BITS + _SPARE_BITS]], [], []
    for j in range(len(set(turns))):
        bits = [len(turns) - 1 - at for at, own in enumerate(turns) if own == j][::-1]
        cells = np.arange(spans[j]) * 2 ** len(bits) // spans[j]
        kept.append(np.flatnonzero(np.diff(cells)).tolist())
        gray = np.unique(cells) ^ np.unique(cells) >> 1
        # To decode a Gray code, each set bit flips itself and all the lower bits.
        turned = [(gray >> level & 1) * (2 ** (bit + 1) - 1) for level, bit in enumerate(bits)]
        rows.append(np.bitwise_xor.reduce(turned))
    keys = np.zeros((len(rows), max(map(len, rows))), np.int64)
    for row, own in zip(keys, rows, strict=True):
        row[: len(own)] = own
    return keys, kept


class Feature(NamedTuple):
    """A product of atoms, times a number. With no atoms it is a constant."""

    atoms: tuple[Atom, ...] = ()
    scale: float = 1.0

    def times(self, other: "Feature") -> "Feature":
        """Multiply two features."""
        return Feature(self.atoms + other.atoms, self.scale * other.scale)

    @property
    def uses_treatment(self) -> bool:
        """Whether it may vary with the treatment."""
        return any(isinstance(own, Computed) or own.column == TREATMENT for own, _ in self.atoms)


ONE, ZERO = Feature(), Feature((), 0.0)


def members(family: Family, indices: Iterable[int]) -> list[Feature]:
    """Return some members of a family, as features."""
    return [Feature(((family, index),)) for index in indices]


def spline_features(family: Splines) -> list[Feature]:
    """Return every B-spline; of a summed family, the integral of each of one degree lower."""
    if not family.summed:
        return members(family, range(family.size))
    return [Feature(((family, j),), width) for j, width in enumerate(family.areas, 1)]


def tensor(first: Iterable[Feature], second: list[Feature]) -> list[Feature]:
    """Return every product of one feature from each, with `first` varying slowest."""
    return [Feature(a + b, of_a * of_b) for a, of_a in first for b, of_b in second]


class _Compiled(NamedTuple):
    program: Program
    computed: list[Computed]  # The families whose values the program expects before the data.
    n_columns: int  # The data must have at least so many.


@dataclass(frozen=True, eq=False)
class Features:
    """An ordered list of k features. Data is always a chunk of shape (columns, rows)."""

    items: tuple[Feature, ...]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Feature]:
        return iter(self.items)

    @cached_property
    def derivative(self) -> "Features":
        """The derivatives in the treatment."""
        atoms = dict.fromkeys([atom for own, _ in self.items for atom in own])
        slopes, found = {atom: atom[0].slope(atom[1]) for atom in atoms}, []
        for own, scale in self.items:  # At most one atom of each depends on the treatment.
            for place, atom in enumerate(own):
                if (slope := slopes[atom]) is not None:
                    found.append(
                        Feature(slope[0] + own[:place] + own[place + 1 :], scale * slope[1])
                    )
                    break
            else:
                found.append(ZERO)
        return Features(tuple(found))

    @cached_property
    def grouping(self) -> Grouping | None:
        """The order of the rows that leaves the most features zero in a block, if sorting pays."""
        if len(self.items) <= _GROUPED_FEATURES:
            return None
        uses = Counter([family for atoms, _ in self.items for family, _ in atoms])
        knots, counts = dict[int, tuple[float, ...]](), Counter[int]()
        for family, count in uses.items():
            if isinstance(family, Splines) and not family.summed:
                inner = family.knots[1:-1]
                counts[family.column] += count * len(inner) // family.size
                knots[family.column] = max(knots.get(family.column, ()), inner, key=len)
        knots = {j: inner for j, inner in knots.items() if len(inner) + 1 > _GROUPED_SPANS}
        grouping = Grouping.along(knots, counts) if knots else None
        levels = {own.column for own in uses if isinstance(own, Polynomials) and own.is_indicator}
        return Grouping.by_level(sorted(levels), grouping) if len(levels) > 1 else grouping

    @property
    def computed(self) -> bool:
        """Whether Python evaluates some of them."""
        return bool(self._compiled.computed)

    def leading(self, count: int) -> "Features":
        """Return the first so many, which are compiled only once."""
        if count not in self._leading:
            self._leading[count] = found = Features(self.items[:count])
            program, computed, n_columns = self._compiled
            if not computed:  # The kernels skip the families that no feature needs.
                vars(found)["_compiled"] = _Compiled(program.leading(count), computed, n_columns)
        return self._leading[count]

    def evaluate(self, data: Floats) -> Floats:
        """Return the features, shape (k, rows)."""
        out = np.zeros((len(self), data.shape[1]))
        self._compiled.program.write(self._extended(data), out)
        return out

    def combine(self, data: Floats, contrasts: Floats) -> Floats:
        """Return `contrasts @ features`, shape (m, rows), without forming the features."""
        return self._compiled.program.combine(self._extended(data), contrasts)

    def combine_with_leading(
        self, data: Floats, contrasts: Floats, count: int
    ) -> tuple[Floats, Floats]:
        """Return that, and the first `count` features. What Python evaluates serves for both."""
        program, data = self._compiled.program, self._extended(data)
        return program.combine(data, contrasts), _leading(program, data, count)

    def values(self, data: Floats, contrast: Floats) -> Floats:
        """Return one combination `contrast @ features`, shape (rows,)."""
        return self.combine(data, contrast[None]).ravel()

    def sums(self, data: Floats, weights: Floats, used: Flags | None = None) -> Floats:
        """Return Σ `weights[m]` × features, shape (m, k); or zero, for those not `used`."""
        return self._compiled.program.sums(self._extended(data), weights, used)

    def gram(self, data: Floats, weights: Floats, skip: tuple[int, int] = (0, 0)) -> Floats:
        """Return one Gram matrix for each row of `weights`, shape (m, k, k); see `Program.gram`."""
        return self._compiled.program.gram(self._extended(data), weights, skip)

    def score_grams(
        self,
        data: Floats,
        weights: Floats,
        contrasts: ScoreContrasts,
        pairs: Sequence[tuple[int, int]],
        given: Floats | None,
        scored: Integers,
        count: int = 0,
    ) -> tuple[Floats, Floats, Floats]:
        """Return what `Program.score_grams` does, and the first `count` features."""
        program, data = self._compiled.program, self._extended(data)
        found = program.score_grams(data, weights, contrasts, pairs, given, scored)
        return *found, _leading(program, data, count)

    def product_gram(
        self, data: Floats, weights: Floats, contrasts: Floats, scored: Integers, watched: Floats
    ) -> tuple[Floats, Floats]:
        """Return what `Program.product_gram` does."""
        program = self._compiled.program
        return program.product_gram(self._extended(data), weights, contrasts, scored, watched)

    def chunks(self, n_rows: int, *, stored: int = 0, sums: int | None = None) -> list[slice]:
        """Cut rows into chunks, for a caller that keeps `stored` more numbers for each row.

        Each feature enters so many `sums`: by default, as many as in a Gram matrix.
        """
        if n_rows <= _fused.BLOCK:
            return [slice(0, n_rows)]
        (_, computed, n_columns), size = self._compiled, len(self.items)
        width = stored + n_columns + sum([family.size for family in computed])
        most = _CHUNK_ROWS * (2 if size <= _FEW_FEATURES else 1)
        # A chunk may be as large as its Gram matrix, which would otherwise take most of the time.
        cells = max(_CHUNK_CELLS, size * size if sums is None else 0)
        most = min(most, max(cells // max(width, 1), _fused.BLOCK))
        work = n_rows * size * (size if sums is None or computed else _FILLING + sums)
        if n_rows >= _FEWEST_BLOCKS * _fused.BLOCK and work > _WORTH_SPLITTING:
            most = min(most, n_rows - 1)
        return spans(n_rows, most)

    @cached_property
    def _leading(self) -> dict[int, "Features"]:
        return {}

    def _extended(self, data: Floats) -> Floats:
        _, computed, n_columns = self._compiled
        if not computed:
            return data
        values = [family.evaluate(data) for family in computed]
        if len(values) == 1 and not n_columns:
            return values[0]
        return np.concatenate([*values, data[:n_columns]])

    @cached_property
    def _compiled(self) -> _Compiled:
        highest: dict[Family, int] = {}
        for atoms, _ in self.items:
            for family, index in atoms:
                if family not in highest or index > highest[family]:
                    highest[family] = index
        # Computed values go before the data's own columns, whose number is not known here.
        computed = [family for family in highest if isinstance(family, Computed)]
        shift, n_columns = sum([family.size for family in computed]), 0
        table, parameters, first = list[int](), list[float](), dict[Family, int]()
        next_atom, next_column = _fused.FIRST_ATOM, 0
        for family, top in highest.items():
            if isinstance(family, Computed):
                table += _fused.COPY, next_column, next_atom, (size := family.size), 0, 0
                next_column += size
            else:
                kind, size, order, values = family.describe(top)
                table += kind, shift + family.column, next_atom, size, order, len(parameters)
                parameters += values
                n_columns = max(n_columns, family.column + 1)
            first[family] = next_atom
            next_atom += size + 1  # The spline recursion needs one spare row.
        width = max([len(atoms) for atoms, _ in self.items], default=0) or 1
        numbers, start = [0] * (len(self.items) * width), 0
        for atoms, _ in self.items:
            place, start = start, start + width
            for family, index in atoms:
                numbers[place], place = first[family] + index, place + 1
        products = np.array(numbers, np.int64).reshape(-1, width)
        scales = np.array([scale for _, scale in self.items], np.float64)
        families = np.array(table, np.int64).reshape(-1, 6)
        return _Compiled(
            Program(families, np.array(parameters, np.float64), products, scales),
            computed,
            n_columns,
        )


def _leading(program: Program, data: Floats, count: int) -> Floats:
    found = np.zeros((count, data.shape[1]))
    if count:
        program.leading(count).write(data, found)
    return found


class Derived(Computed):
    """A family with a member for each of some `features`, which is fitted but is never a term."""

    features: Features

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.features)

    def differentiated(self) -> Computed:
        """Refuse."""
        raise TypeError(f"{type(self).__name__} has no derivative in the treatment.")
