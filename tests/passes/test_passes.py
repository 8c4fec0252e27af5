"""Each pass equals its formula on all the rows, however they are cut and sorted."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcapce._features.families import Polynomials
from fastcapce._features.products import ONE, Features, members
from fastcapce._passes import describing
from fastcapce._passes.grams import Grams
from fastcapce._passes.reading import Reader
from fastcapce._passes.scores import ProductsByRow, Scores, TotalsByCluster
from fastcapce._rows.rows import Grouping, Rows
from tests.helpers import assert_close

N, rng = 60, np.random.default_rng(0)
A, B = rng.normal(size=N), rng.integers(-3, 4, N)
WEIGHTS, CLUSTERS, MULTIPLIERS = rng.uniform(1, 2, N), rng.integers(0, 5, N), rng.random((3, N))
ROWS = Rows((A, B), N, WEIGHTS, CLUSTERS)
FEATURES = Features((ONE, *members(Polynomials(0), [1, 2]), *members(Polynomials(1), [1])))
VALUES = np.array([np.ones(N), A, A**2, B])
READ = Reader(Grouping(0, np.array([-0.5, 0.5])), lambda data: np.exp(data[1]))
FORMS = rng.normal(size=(2, 4))
SCORES = (FORMS @ VALUES * WEIGHTS * np.exp(B))[:, None] * VALUES

any_cuts = given(cuts=st.sets(st.integers(1, N - 1), max_size=4))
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
def test_products_by_row(cuts):
    found = run(ProductsByRow(Scores(FEATURES, FORMS, FEATURES, READ), [(0, 1), (1, 1)]), cuts)
    assert_close(found, [SCORES[0] @ SCORES[1].T, SCORES[1] @ SCORES[1].T])


@any_cuts
def test_totals_by_cluster(cuts):
    task = TotalsByCluster(Scores(FEATURES, FORMS, FEATURES, READ), 5)
    expected = (SCORES @ np.eye(5)[CLUSTERS]).mT
    found, again = run(task, cuts), run(task, cuts)
    assert_close(again.table(), expected)
    found += again
    assert_close(found.table(), 2 * expected)


@any_cuts
def test_descriptions(cuts):
    assert_close(run(describing.TotalWeight(), cuts), WEIGHTS.sum())
    shifted = np.array([A - 1, B - 2, np.ones(N)])
    moments = run(describing.Moments(np.array([[1.0], [2.0]]), 7.0), cuts)
    assert_close(moments, shifted * WEIGHTS @ shifted.T / 7)
    assert run(describing.Differences(0, 1), cuts, Rows((B, abs(B)), N)) == (B < 0).sum()
    assert run(describing.SmallestValues(1, 3), cuts).values.tolist() == [-3, -2, -1]
    places = [B.argmin(), B.argmax(), A.argmin(), A.argmax()]
    assert_close(run(describing.ExtremeRows((1, 0)), cuts).data, [A[places], B[places]], 0)
