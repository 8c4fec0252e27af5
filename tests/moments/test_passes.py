"""Each pass equals its formula on all the rows, however they are cut and sorted."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcapce._features.families import Polynomials
from fastcapce._features.features import ONE, Features, Grouping, members
from fastcapce._moments import column_passes as describing
from fastcapce._moments import gram_passes as cells
from fastcapce._moments.gram_passes import Grams, GramsTimesContrasts, Means
from fastcapce._moments.rows import Reader, Rows
from fastcapce._moments.score_passes import (
    INFLUENTIAL,
    ProductsByRow,
    RowsOfClusters,
    Scores,
    TotalsByCluster,
)
from fastcapce._moments.totals import CrowdedTotals, SparseTotals, n_filled
from fastcapce.kernels._program import ScoreContrasts
from tests.helpers import assert_close

N, rng = 60, np.random.default_rng(0)
A, B = rng.normal(size=N), rng.integers(-3, 4, N)
WEIGHTS, CLUSTERS, MULTIPLIERS = rng.uniform(1, 2, N), rng.integers(0, 5, N), rng.random((3, N))
ROWS = Rows((A, B), N, WEIGHTS, CLUSTERS)
FEATURES = Features((ONE, *members(Polynomials(0), [1, 2]), *members(Polynomials(1), [1])))
VALUES = np.array([np.ones(N), A, A**2, B])
ORDER = Grouping.along({0: [-0.5, 0.5], 1: [0.0]}, {0: 2, 1: 1})
READ = Reader(ORDER, lambda data: np.exp(data[1]))
FORMS = rng.normal(size=(2, 4))
MASSES, WATCHED, NO_SIDES = WEIGHTS * np.exp(B), rng.normal(size=(2, 4)) / 30, np.zeros((0, 4))
INFLUENCES = MASSES * ((WATCHED @ VALUES) ** 2).sum(axis=0) * np.maximum(WEIGHTS / 1.5, 1)

any_cuts = given(cuts=st.sets(st.integers(1, N - 1), max_size=4))
any_sides = pytest.mark.parametrize("sides", [NO_SIDES, FORMS[:1], rng.normal(size=(5, 4))])
pytestmark = pytest.mark.quick


def run(task, cuts, rows=ROWS):
    spans = itertools.starmap(slice, itertools.pairwise([0, *sorted(cuts), N]))
    sums, *others = (task(rows.take(span)) for span in spans)
    for other in others:
        sums += other
    return sums


@any_cuts
def test_grams(cuts):
    found = run(Grams(FEATURES, READ), cuts, Rows((A, B), N, WEIGHTS, None, MULTIPLIERS))
    assert_close(found, [VALUES * (m * WEIGHTS * np.exp(B)) @ VALUES.T for m in MULTIPLIERS])


@any_cuts
def test_grams_times_forms(cuts):
    rows = Rows((A, B), N, WEIGHTS, None, MULTIPLIERS)
    grams = np.array([VALUES * (m * MASSES) @ VALUES.T for m in MULTIPLIERS])
    found = run(GramsTimesContrasts(FEATURES, FORMS, 3, READ), cuts, rows)
    assert_close(found, [grams[:, :3] @ form for form in FORMS])


def scores_of(sides):
    """Return scores on some forms, or for none on the features, and their values."""
    forms = ScoreContrasts(sides, FORMS, WATCHED, len(FEATURES))
    values = (FORMS @ VALUES * MASSES)[:, None] * (sides @ VALUES if len(sides) else VALUES)
    return Scores(FEATURES, forms, FEATURES, READ, typical_weight=1.5), values


@any_sides
@any_cuts
def test_products_by_row(sides, cuts):
    scores, values = scores_of(sides)
    found = run(ProductsByRow(scores, [(0, 1), (1, 1)]), cuts)
    assert_close(found.products, [values[0] @ values[1].T, values[1] @ values[1].T])
    picked = np.concatenate([rows.read()[0] for rows in found.influential])
    assert 0 < len(picked) < N
    assert set(picked) == set(A[INFLUENCES > INFLUENTIAL])


@any_sides
@any_cuts
def test_totals_by_cluster(sides, cuts):
    scores, values = scores_of(sides)
    task, expected = TotalsByCluster(scores, 5), (values @ np.eye(5)[CLUSTERS]).mT
    found, again = run(task, cuts), run(task, cuts)
    assert_close(again.tables().totals, expected)
    assert_close(again.tables().influences, np.bincount(CLUSTERS, INFLUENCES))
    found += again
    assert_close(found.tables().totals, 2 * expected)


@any_cuts
def test_a_residual_times_its_lone_side_is_narrow(cuts):
    scores, (wide, _) = scores_of(FORMS[:0])
    forms = np.r_[FORMS[:2], WATCHED[:1]]
    changes = {"residuals": forms, "n_narrow": 2, "multiplied": np.array([[1, 2]])}
    scores = scores._replace(contrasts=scores.contrasts._replace(**changes))
    expected = (forms[1:] @ VALUES).prod(axis=0) * MASSES * VALUES[0]
    both, alone = run(ProductsByRow(scores, [(1, 0), (1, 1)]), cuts).products
    assert_close(both[0], wide @ expected)
    assert_close(alone[0, 0], expected @ expected)
    _, narrow, _ = run(TotalsByCluster(scores, 5), cuts).tables().totals
    assert_close(narrow.ravel(), np.bincount(CLUSTERS, expected))


@any_sides
@any_cuts
def test_a_given_residual_meets_the_first_side_under_the_users_weights(sides, cuts):
    scores, (wide, _) = scores_of(sides)
    scores = scores._replace(
        contrasts=scores.contrasts._replace(n_narrow=1), given=lambda data: data[0] ** 3
    )
    every = WEIGHTS * A**3 * (sides @ VALUES if len(sides) else VALUES)
    both, alone = run(ProductsByRow(scores, [(1, 0), (1, 1)]), cuts).products
    assert_close([both[0], both[:, 0]], [wide @ every[0]] * 2)
    assert_close(alone[0, 0], every[0] @ every[0])
    _, narrow = run(TotalsByCluster(scores, 5), cuts).tables().totals
    assert_close(narrow.ravel(), np.bincount(CLUSTERS, every[0]))


@any_cuts
def test_means(cuts):
    assert_close(run(Means(FEATURES, WEIGHTS.sum()), cuts), np.average(VALUES, 1, WEIGHTS))


@any_cuts
def test_rows_of_clusters_keep_their_gram_matrices(cuts):
    scores, _ = scores_of(NO_SIDES)
    units = run(RowsOfClusters(scores, np.array([1, 3])), cuts).units()
    values, inside = np.concatenate([VALUES, FORMS @ VALUES]), np.array([[1], [3]]) == CLUSTERS
    assert_close(units.rows.mT @ units.rows, [values * (MASSES * own) @ values.T for own in inside])
    assert_close([units.weights, units.squared_weights], [inside @ WEIGHTS, inside @ WEIGHTS**2])


@pytest.mark.parametrize("kind", [CrowdedTotals, SparseTotals])
@any_cuts
def test_totals_by_pair_of_levels(kind, cuts):
    found = run(lambda rows: kind((5, 9), rows.weights, rows.clusters, rows.read()[1] + 3), cuts)
    expected = np.eye(5)[CLUSTERS].T * WEIGHTS @ np.eye(9)[B + 3]
    assert_close(found.table() @ np.eye(9), expected)
    assert n_filled(found.table()) == np.count_nonzero(expected)


@any_cuts
def test_cells(cuts):
    asked = [cells.Cell((1,), -3, 0), cells.Cell((0, 1), 3.5, np.inf)]
    inside, values = np.array([(B > -3) & (B <= 0), A + B > 3.5]), FORMS @ VALUES
    assert_close(run(cells.CountsByCell(asked), cuts), inside.sum(axis=1))
    grams = run(cells.GramsByCell(asked, FEATURES, FORMS, READ), cuts)
    assert_close(grams, [values * (MASSES * own) @ values.T for own in inside])
    codes = run(cells.ClustersByCell(asked), cuts)
    assert codes.least.tolist() == [CLUSTERS[own].min() for own in inside]
    assert codes.greatest.tolist() == [CLUSTERS[own].max() for own in inside]


@any_cuts
def test_descriptions(cuts):
    assert_close(run(describing.TotalWeight(), cuts), WEIGHTS.sum())
    assert run(describing.Differences(0, 1), cuts, Rows((B, abs(B)), N)) == (B < 0).sum()
    assert run(describing.SmallestValues(1, 3), cuts).values.tolist() == [-3, -2, -1]
    places = [B.argmin(), B.argmax(), A.argmin(), A.argmax()]
    assert_close(run(describing.ExtremeRows((1, 0)), cuts).data, [A[places], B[places]], 0)
