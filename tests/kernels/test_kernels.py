import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from fastcapce import kernels
from fastcapce._moments.keys import KeyIndex
from fastcapce._threads import threads
from fastcapce.kernels import _fused
from fastcapce.kernels._evidence import add_derivatives
from fastcapce.kernels._forms import QuadraticForm
from fastcapce.kernels._grouping import count_below
from fastcapce.kernels._jit import kernel
from fastcapce.kernels._linalg import square_root, svd, whitener
from fastcapce.kernels._program import Program, ScoreContrasts
from tests import twins
from tests.helpers import assert_close, base_data, seeds, sizes


@pytest.mark.quick
@pytest.mark.parametrize("name", [name for name in twins.CASES if name != "sobolev_monte_carlo"])
@given(n=sizes, seed=seeds)
def test_kernel_equals_its_twin(name, n, seed):
    case = twins.CASES[name]
    args, kwargs = case.arguments(n, np.random.default_rng(seed))
    assert_close(case.kernel(*args, **kwargs), case.twin(*args, **kwargs), case.tolerance)


@pytest.mark.parametrize("name", twins.CASES)
def test_large_inputs_give_the_same_bits_on_any_threads(name):
    case = twins.CASES[name]
    size = {"hermite": 1_200_000, "polynomial_gram": 5_000_000}.get(name, 20_000)
    args, kwargs = case.arguments(size, np.random.default_rng(1))
    results = []
    for count in (1, 3):
        with threads(count):
            results.append(case.kernel(*args, **kwargs))
    np.testing.assert_array_equal(*results)
    assert_close(results[0], case.twin(*args, **kwargs), case.tolerance)


@pytest.mark.quick
@given(
    degrees=st.lists(st.integers(0, 2), min_size=1, max_size=3),
    order=st.integers(0, 3),
    kappa=st.integers(0, 3),
    seed=seeds,
)
def test_quadrature_is_exact_in_any_dimension_and_order(degrees, order, kappa, seed):
    rng = np.random.default_rng(seed)
    bounds = rng.uniform(0.2, 2, (len(degrees), 2)) * [-1, 1]
    options = {
        "order": order,
        "kappa": kappa,
        "center": rng.normal(size=np.prod(np.add(degrees, 1))),
    }
    actual = kernels.sobolev_matrix(degrees, bounds, method="quadrature", **options)
    assert_close(actual, twins.sobolev_quadrature(degrees, bounds, **options), 1e-11)


@settings(max_examples=8)
@given(
    degrees=st.lists(st.integers(0, 2), min_size=1, max_size=3), order=st.integers(0, 2), seed=seeds
)
def test_monte_carlo_approaches_quadrature(degrees, order, seed):
    bounds = [(-1, 2)] * len(degrees)
    actual = kernels.sobolev_matrix(degrees, bounds, order=order, draws=10**6, random_state=seed)
    assert_close(actual, twins.sobolev_quadrature(degrees, bounds, order=order), 0.05)


def test_quadrature_takes_many_covariates():
    # With Φ = x on the unit cube, the integral of (x² + 1)(1 + ‖u‖²) is 28/15 + 4d/9.
    result = kernels.sobolev_matrix([0] * 21, [(0, 1)] * 21, kappa=1, method="quadrature")
    assert_close(result, [[28 / 15 + 80 / 9]], 1e-13)


@pytest.mark.quick
def test_a_kernel_adds_in_the_written_order_wherever_its_arrays_lie():
    def copy_and_add(values, out):
        total = 0.0
        for i in range(len(values)):
            out[i] = values[i]
            total += values[i]
        return total

    compiled, rng = kernel(copy_and_add), np.random.default_rng(0)
    for size in range(4, 70):
        values, beside = rng.lognormal(0, 5, (2, size))
        sums = {compiled(values, out) for out in (beside, np.empty(10_000)[5000:])}
        assert sums == {copy_and_add(values, beside)}


def test_any_layout_compiles_once():
    x = base_data(40)["x"]
    read_only = x.copy()
    read_only.flags.writeable = False
    for values in (x, read_only, np.repeat(x, 2)[::2], x.tolist(), x[:, None]):
        np.testing.assert_array_equal(kernels.hermite(values, 3), kernels.hermite(x, 3))
    assert kernels.hermite([], 2).shape == (0, 3)
    assert len(getattr(_fused.combine, "signatures", [None])) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.hermite([np.nan], 2), "x has missing"),
        (lambda: kernels.hermite([1j], 2), "real numbers"),
        (lambda: kernels.hermite([1.0], -1), "degree must be from 0"),
        (lambda: kernels.hermite(np.ones((2, 2)), 1), r"shape \(n,\)"),
        (lambda: kernels.polynomial_gram([[1, 2]], [[1]], degree=1, offset=0), "shapes"),
        (lambda: kernels.polynomial_gram([[1]], [[1]], degree=1.5, offset=0), "whole number"),
        (lambda: kernels.gaussian_gram([[1]], [[1]], bandwidth=0), "bandwidth"),
        (lambda: kernels.sobolev_matrix([1, 1], [(0, 1)]), "bounds"),
        (lambda: kernels.sobolev_matrix([1], [(0, 1)], center=[1]), "center"),
        (
            lambda: kernels.sobolev_matrix([1], [(0, 1)], kappa=1.5, method="quadrature"),
            "whole kappa",
        ),
        (lambda: kernels.sobolev_matrix([1], [(0, 1)], method="montecarlo"), "'monte-carlo'"),
        (lambda: kernels.sobolev_matrix([9] * 9, [(0, 1)] * 9), "the limit is"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("side", ["kernel", "twin"])
@pytest.mark.parametrize("name", twins.CASES)
def test_time(benchmark, name, side):
    case = twins.CASES[name]
    args, kwargs = case.arguments(200_000, np.random.default_rng(0))
    expected = case.kernel(*args, **kwargs)
    benchmark.group = name
    assert_close(benchmark(getattr(case, side), *args, **kwargs), expected, case.tolerance)


@pytest.mark.parametrize(
    ("size", "rank"),
    [
        *(
            pytest.param(*case, marks=pytest.mark.quick)
            for case in [(0, 0), (1, 0), (1, 1), (9, 6)]
        ),
        (128, 100),
        (129, 100),  # From here on, LAPACK does the work.
    ],
)
def test_a_whitener_finds_the_rank_in_any_units(size, rank):
    rng = np.random.default_rng(size)
    columns = rng.normal(size=(rank, size))
    units = 10.0 ** rng.uniform(-60, 60, size)
    whiten = whitener((columns * units).T @ (columns * units))
    assert whiten.shape == (rank, size)
    orthonormal = whiten @ (columns * units).T
    np.testing.assert_allclose(orthonormal @ orthonormal.T, np.eye(rank), atol=1e-8)


@pytest.mark.parametrize("size", [1, 2, 5, 155, 156, 157, 158, 320])
def test_gram_matrices_across_tiles_and_panels(size):
    rng = np.random.default_rng(size)
    data, weights, forms = (rng.normal(size=shape) for shape in [(size, 300), (1, 300), (2, size)])
    program = Program.hermite_products(np.eye(size, dtype=int), np.ones(size))
    expected = data * weights @ data.T
    assert_close(program.gram(data, weights), [expected])
    start, stop = size // 3, size - size // 4
    expected[start:stop, start:] = expected[start:, start:stop] = 0
    np.testing.assert_allclose(program.gram(data, weights, (start, stop))[0], expected, atol=1e-9)
    (first, second), sides = weights * (forms @ data), data[:stop]
    scores = ScoreContrasts(forms[:0], forms, forms[:0], stop)
    products, _ = program.score_grams(data, weights[0], scores, [(0, 1)])
    assert_close(products, [sides * first * second @ sides.T])


@pytest.mark.quick
@given(edges=st.lists(st.floats(-1e100, 1e100), max_size=40), crowd=st.integers(0, 70))
def test_edges_are_counted_however_uneven(edges, crowd):
    edges = np.sort(np.r_[edges, np.arange(crowd) // 2 * 1e-9])
    near = [np.nextafter(edges, side) for side in (-np.inf, np.inf)]
    values = np.concatenate([edges, *near, [-1e150, 1e150]])
    np.testing.assert_array_equal(count_below(edges, values), np.searchsorted(edges, values))


@pytest.mark.quick
def test_hashes_that_share_a_slot_are_told_apart():
    known = (np.arange(5, dtype=np.uint64) << np.uint64(40)) - np.uint64(1)
    places = np.random.default_rng(0).integers(0, 5, 50)
    np.testing.assert_array_equal(KeyIndex(known)(known[places]), places)
    np.testing.assert_array_equal(
        KeyIndex(known[:4])(known[places]), np.where(places < 4, places, -1)
    )


def test_square_roots_keep_a_zero_column_exactly():
    columns = np.random.default_rng(0).normal(size=(4, 7)) * (np.arange(7) != 3)
    root, inverse = square_root(columns.T @ columns)
    assert_close(root.T @ root, columns.T @ columns)
    assert not np.any([root[:, 3], inverse[:, 3]])


@pytest.mark.quick
def test_the_gradient_of_the_evidence_is_that_of_scipys_density():
    rng = np.random.default_rng(0)
    design, target, theta = rng.normal(size=(5, 7)), rng.normal(size=5), rng.normal(size=3)
    traits = rng.normal(size=(7, 3)) * (rng.random((7, 3)) < 0.6)

    def covariance(theta):
        return design * np.exp(traits @ theta) @ design.T + np.eye(5)

    def loss(theta):
        return -multivariate_normal.logpdf(target, cov=covariance(theta))

    both = np.column_stack([design * np.exp(traits @ theta / 2), target])
    gradient, information = np.zeros(3), np.zeros((3, 3))
    inverse = np.linalg.inv(covariance(theta))
    add_derivatives(both.T @ inverse @ both, traits, gradient, information, np.empty((4, 7)))
    steps = 1e-5 * np.eye(3)
    assert_close(gradient, [(loss(theta + h) - loss(theta - h)) / 2e-5 for h in steps], 1e-7)
    slopes = [inverse @ (covariance(theta + h) - covariance(theta - h)) / 2e-5 for h in steps]
    expected = np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    average = np.array([[target @ a @ b @ inverse @ target / 2 for a in slopes] for b in slopes])
    assert_close(information, (expected + average) / 2, 1e-7)


def test_an_svd_that_fails_to_converge_is_done_another_way(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError

    stack = np.random.default_rng(0).normal(size=(2, 4, 6))
    monkeypatch.setattr("numpy.linalg.svd", fail)
    monkeypatch.setattr("scipy.linalg.lapack.dgesdd", lambda *_, **__: (None, None, None, 1))
    left, values, right = svd(stack)
    np.testing.assert_allclose(left * values[:, None] @ right, stack, atol=1e-13)


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(0, 4), (1, 1), (2, 7), (7, 7), (11, 5)])
@pytest.mark.parametrize("count", [0, 1, 32, 77])
def test_a_quadratic_form_is_the_squared_length_of_its_root(shape, count):
    rng = np.random.default_rng(0)
    root, columns = rng.normal(size=shape), rng.normal(size=(shape[1], count))
    np.testing.assert_allclose(QuadraticForm(root)(columns), np.square(root @ columns).sum(axis=0))
