import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import lapack
from scipy.stats import ortho_group

from mfm_sim.linalg.eigen import (
    compute_leading_eigenvalues,
    compute_max_operator_norm,
    compute_singular_pairs,
    merge_roots,
)
from mfm_sim.linalg.least_squares import compute_inverse_cholesky, solve_min_norm
from mfm_sim.linalg.medians import compute_masked_medians, compute_row_medians
from mfm_sim.linalg.moments import compute_cross_moments
from mfm_sim.linalg.precision import compute_max_magnitudes
from mfm_sim.linalg.svd import StackSVD, compute_rank_tolerance, compute_right_vectors
from mfm_sim.linalg.tensor import iter_projections, project_other_modes, project_to_cores
from mfm_sim.linalg.varimax import compute_varimax_rotation

generators = st.integers(0, 10**6).map(np.random.default_rng)
sizes = st.integers(1, 30)


def compute_projectors(directions):
    return directions.mT @ directions


@given(generators, sizes, sizes, st.integers(1, 4))
def test_triplets_match_full_svd(rng, p, q, rank):
    stack, rank = rng.standard_cauchy((4, p, q)), min(rank, p, q)
    tolerance, exact = compute_rank_tolerance(stack, np.linalg.norm(stack, axis=(1, 2))), np.linalg.svd(stack)
    svd = StackSVD(stack, tolerance)
    left, right = svd.compute_vectors(rank)
    np.testing.assert_allclose(svd.compute_values(min(p, q)), exact.S, rtol=1e-6)
    np.testing.assert_allclose(compute_projectors(left), compute_projectors(exact.U.mT[:, :rank]), atol=1e-7)
    for actual in (right, compute_right_vectors(stack, rank, tolerance)):
        np.testing.assert_allclose(
            compute_projectors(actual), compute_projectors(exact.Vh[:, :rank]), atol=1e-7
        )


@pytest.mark.parametrize("rotate", [False, True])
def test_tied_values_span_subspace(rotate):
    basis = ortho_group.rvs(20, random_state=0) if rotate else np.eye(20)
    stack = (basis * ([5.0] * 3 + [1.0] * 17))[None]
    left, _ = StackSVD(stack, np.zeros(1)).compute_vectors(3)
    np.testing.assert_allclose(compute_projectors(left)[0], compute_projectors(basis.T[:3]), atol=1e-9)


@given(generators, sizes, sizes, st.sampled_from([1e-200, 1.0, 1e200]))
def test_singular_pairs_and_roots(rng, height, size, scale):
    data_matrix, count = rng.standard_normal((height, size)), min(3, height, size)
    values, vectors = compute_singular_pairs(data_matrix * scale, count)
    exact, root = np.linalg.svd(data_matrix), merge_roots(np.array_split(data_matrix, 3))
    np.testing.assert_allclose(values / scale, exact.S[:count], rtol=1e-7)
    np.testing.assert_allclose(compute_projectors(vectors.T), compute_projectors(exact.Vh[:count]), atol=1e-7)
    np.testing.assert_allclose(root.T @ root, data_matrix.T @ data_matrix, atol=1e-10)


@given(generators, sizes, sizes)
def test_max_operator_norm_matches_dense(rng, p, q):
    first, second = ([rng.standard_normal(shape) for shape in ((p, k), (6, k, 2), (q, 2))] for k in (3, 1))
    dense = first[0] @ first[1] @ first[2].T - second[0] @ second[1] @ second[2].T
    assert compute_max_operator_norm(dense) == pytest.approx(np.linalg.norm(dense, 2, axis=(1, 2)).max())


@given(generators, st.sampled_from([1, 2, 7, 1600, 1601]), st.floats(0.9, 1.1), st.booleans())
def test_medians_independent_of_guess(rng, size, guess_ratio, tied):
    rows = np.abs(rng.standard_normal((3, size))).round(1 if tied else 15)
    exact, included_mask = np.median(rows, axis=1), rng.random(rows.shape) < 0.6
    assert np.array_equal(compute_row_medians(rows, exact * guess_ratio), exact)
    expected = [
        np.median(row[mask]) if mask.any() else 0 for row, mask in zip(rows, included_mask, strict=True)
    ]
    assert np.array_equal(compute_masked_medians(rows, included_mask), expected)


@given(generators, st.integers(2, 4))
def test_varimax_recovers_simple_structure(rng, count):
    simple = np.kron(np.eye(count)[:, ::-1], np.full((4, 1), 0.5))
    mixed = simple @ ortho_group.rvs(count, random_state=rng)
    np.testing.assert_allclose(mixed @ compute_varimax_rotation(mixed), simple, atol=1e-7)


@pytest.mark.parametrize("is_packing", [False, True])
def test_chunked_products_match_dense(monkeypatch, is_packing):
    monkeypatch.setattr("mfm_sim.linalg.tensor.is_blas_packing", lambda: is_packing)
    rng = np.random.default_rng(0)
    X, Y, R, C = (rng.standard_normal(shape) for shape in ((11, 50, 40), (11, 50, 40), (50, 2), (40, 3)))
    monkeypatch.setattr("mfm_sim.linalg.threads._CHUNK_SIZE", 6000)
    products = [
        *project_other_modes(X, R, C),
        next(iter_projections(X, (R, C))),
        project_to_cores(X, R, C),
        *compute_cross_moments(X, Y),
        *compute_cross_moments(X, X),
        compute_max_magnitudes(X),
    ]
    moments = [(left @ other).sum(axis=0) for Z in (Y, X) for left, other in ((X, Z.mT), (X.mT, Z))]
    expected_products = [(X @ C).mT, R.T @ X, (X @ C).mT, R.T @ X @ C, *moments, np.abs(X).max(axis=(1, 2))]
    for actual, expected in zip(products, expected_products, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-10)


@given(generators, st.integers(1, 6), st.integers(0, 6), st.sampled_from([1.0, 1e-3, 1e-6]))
def test_rank_deficient_right_vectors(rng, height, rank, min_singular_value):
    rank = min(rank, height)
    right = np.linalg.qr(rng.standard_normal((5, 9, rank))).Q.mT
    left = np.linalg.qr(rng.standard_normal((5, height, rank))).Q
    thin = left * np.geomspace(1, min_singular_value, rank) @ right
    actual = compute_right_vectors(
        thin, height, compute_rank_tolerance(thin, np.linalg.norm(thin, axis=(1, 2)))
    )
    np.testing.assert_allclose(compute_projectors(actual), compute_projectors(right), atol=1e-8)


@given(generators, st.sampled_from(["noise", "tied", "split", "flat"]), st.integers(1, 12))
def test_leading_eigenvalues_match_svd(rng, case, count):
    stack = rng.standard_normal((2, 90, 90))
    if case == "tied":
        stack = np.linalg.qr(stack).Q * np.repeat(np.arange(1.0, 31), 3)
    elif case == "split":  # the largest eigenvalues are outside the leading submatrix
        stack[:, :70, 70:], stack[:, 70:, :70] = 0, 0
        stack[:, 70:] *= 10
    elif case == "flat":
        stack = np.zeros_like(stack) + np.eye(90)
    tridiagonal_forms = [lapack.dsytrd(matrix @ matrix.T, lower=1)[1:3] for matrix in stack]
    actual = compute_leading_eigenvalues(*map(np.array, zip(*tridiagonal_forms, strict=True)), count)
    np.testing.assert_allclose(actual, np.linalg.svdvals(stack)[:, :count] ** 2, rtol=1e-12)


@given(generators, st.integers(1, 4), st.integers(1, 6))
def test_min_norm_matches_pseudoinverse(rng, size, rows):
    design, values = rng.standard_normal((5, rows + size, size)), rng.standard_normal((5, rows + size, 1))
    design[0, :, 0] = 0
    actual = solve_min_norm(design.mT @ design, (design.mT @ values)[:, :, 0])
    np.testing.assert_allclose(actual, (np.linalg.pinv(design) @ values)[:, :, 0], atol=1e-8)


@given(generators, st.integers(1, 9))
def test_inverse_cholesky_whitens_grams(rng, size):
    design = rng.standard_normal((4, 2 * size, size))
    for grams in (design.mT @ design, np.asfortranarray(design.mT @ design)):
        roots = compute_inverse_cholesky(grams)
        np.testing.assert_allclose(roots @ grams @ roots.mT, [np.eye(size)] * 4, atol=1e-8)
