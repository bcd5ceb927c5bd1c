"""Eigenvalues and eigenvectors, against closed forms and dense solves."""

import numpy as np
import pytest
from scipy import linalg, sparse

from romgen import RomgenError
from romgen._numerics import arnoldi, eigenvalues
from romgen._numerics.eigenvectors import find_spectrum


@pytest.fixture(autouse=True)
def no_dense_fallback(monkeypatch):
    monkeypatch.setattr(eigenvalues, "_DENSE_AT_NEED", 0)


def spectrum(matrix):
    """The spectrum, with its vectors checked."""
    matrix = sparse.csc_array(matrix)
    found = find_spectrum(matrix)
    count = len(found.right)
    assert count >= min(8, matrix.shape[0])
    terms = np.abs(found.left) @ np.abs(found.right).T
    assert (np.abs(found.left @ found.right.T - np.eye(count)) <= 1e-7 * (1 + terms)).all()
    for k in set(range(count)) - set(found.defective):
        for side, vector in ((matrix, found.right[k]), (matrix.T, found.left[k])):
            norm = abs(side).sum(axis=1).max()
            bound = (1e-7 * abs(found.eigenvalues[k]) + 1e-14 * norm) * abs(vector).max()
            assert np.abs(side @ vector - found.eigenvalues[k] * vector).max() <= bound
    return found


def disguised(matrix, seed=0):
    basis = np.random.default_rng(seed).standard_normal(matrix.shape) + 2 * np.eye(len(matrix))
    return basis @ matrix @ np.linalg.inv(basis)


def rotation(value):
    return np.array([[value.real, value.imag], [-value.imag, value.real]])


def laplacian(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def squares(n):
    """The eigenvalues of −laplacian(n), in ascending order."""
    return 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def slowest(values, count):
    values = np.asarray(values, dtype=complex)
    return values[np.lexsort((-values.imag, -values.real.round(11)))][:count]


@pytest.mark.parametrize("bits", [20, 34, 42])
def test_slow_modes_of_a_stiff_matrix(bits):
    # Every entry is a whole number, so the matrix has exactly these eigenvalues.
    lower = np.tril(np.random.default_rng(1).integers(-1, 2, (6, 6)), -1) + np.eye(6)
    basis = lower @ lower[::-1, ::-1]
    exact = -np.array([1, 3, 2 ** (bits // 2), 5 * 2 ** (bits // 2), 2 ** (bits - 1), 2**bits])
    found = spectrum((basis * exact) @ np.rint(np.linalg.inv(basis)))
    assert found.eigenvalues == pytest.approx(exact, rel=1e-7)
    assert abs(found.right[0] @ basis[:, 0]) == pytest.approx(linalg.norm(basis[:, 0]), rel=1e-10)


@pytest.mark.parametrize("n", [5, 30])
def test_units_do_not_matter(n):
    units = 10 ** np.random.default_rng(0).uniform(-12, 12, n)
    exact = -np.arange(1.0, n + 1)
    plain = spectrum(disguised(np.diag(exact)))
    found = spectrum(units[:, None] * disguised(np.diag(exact)) / units)
    assert found.eigenvalues == pytest.approx(exact, rel=1e-9)
    assert found.right[0] * found.left[0] == pytest.approx(plain.right[0] * plain.left[0])


@pytest.mark.parametrize("seed", range(10))
def test_repeated_eigenvalues_stay_real_and_have_dual_vectors(seed):
    found = spectrum(disguised(np.diag([-1.0, -1, -1, -4, -4]), seed))
    assert found.eigenvalues == pytest.approx([-1, -1, -1, -4, -4])
    assert not found.eigenvalues.imag.any() and not found.right.imag.any()
    assert found.defective == ()


def test_ties_keep_pairs_together():
    blocks = rotation(-1 + 2j), [[-1]], rotation(-1 + 1j), rotation(-1 + 2j)
    found = spectrum(disguised(linalg.block_diag(*blocks)))
    assert found.eigenvalues == pytest.approx(-1 + 1j * np.array([0, 1, -1, 2, -2, 2, -2]))


@pytest.mark.parametrize(("length", "hidden"), [(2, 0), (4, 0), (20, 0), (2, 1), (3, 1), (5, 1)])
def test_a_chain_of_equal_rates_gives_a_basis_of_its_subspace(length, hidden):
    matrix = np.diag([-1.0] * length + [-7.0]) + np.eye(length + 1, k=-1)
    matrix = disguised(matrix) if hidden else matrix
    found = spectrum(matrix)
    assert found.eigenvalues == pytest.approx([-1] * length + [-7])
    assert found.defective == tuple(range(length))
    right = found.right[:length]
    left = found.left[:length]
    assert not right.imag.any() and np.linalg.cond(right) == pytest.approx(1)
    block = left @ matrix @ right.T
    assert matrix @ right.T == pytest.approx(right.T @ block, abs=1e-9)
    assert left @ matrix == pytest.approx(block @ left, abs=1e-9)
    assert matrix @ right[0] == pytest.approx(-right[0], abs=1e-9)


def test_close_rates_are_not_merged():
    found = spectrum(np.array([[-1, 0], [1, -1.0001]]))
    assert found.eigenvalues.tolist() == [-1, -1.0001] and found.defective == ()


def test_unstable_and_singular_matrices_have_a_spectrum():
    assert spectrum(np.diag([0.0, 2, -1])).eigenvalues.tolist() == [2, 0, -1]


@pytest.mark.parametrize("n", [150, 1500])
def test_convection_is_balanced_away(n):
    below = (n + 1) ** 2 + 50 * (n + 1)
    above = (n + 1) ** 2 - 50 * (n + 1)
    matrix = sparse.diags_array(
        [below, -below - above, above], offsets=[-1, 0, 1], shape=(n, n), dtype=float
    )
    exact = -below - above + np.sqrt(float(below * above)) * (2 - squares(n)[:12])
    assert find_spectrum(matrix.tocsc()).eigenvalues[:12] == pytest.approx(exact, rel=1e-8)


def test_heat_at_twenty_thousand_states():
    n = 20_000
    found = spectrum(laplacian(n) * (n + 1) ** 2 + 8 * sparse.eye_array(n))
    assert found.eigenvalues == pytest.approx(8 - squares(n)[:12] * (n + 1) ** 2, rel=1e-6)


def test_brusselator_at_two_thousand_states():
    n = 1000
    reaction = np.array([[4.45, 4], [-5.45, -4]])
    diffusion = np.diag([0.008, 0.004]) * (n + 1) ** 2 / 0.48**2
    matrix = sparse.kron(diffusion, laplacian(n)) + sparse.kron(reaction, sparse.eye_array(n))
    exact = np.concatenate([linalg.eigvals(reaction - s * diffusion) for s in squares(n)])
    assert spectrum(matrix).eigenvalues == pytest.approx(slowest(exact, 12), rel=1e-8)


@pytest.mark.parametrize("damping", ["stiffness", "mass"])
def test_a_lightly_damped_chain(damping):
    n = 500 if damping == "stiffness" else 220
    stiffness = -laplacian(n)
    omega = np.sqrt(squares(n))
    a, b = (0, 2e-3 / omega[0]) if damping == "stiffness" else (2e-3 * omega[0], 0)
    identity = sparse.eye_array(n)
    matrix = sparse.block_array([[None, identity], [-stiffness, -a * identity - b * stiffness]])
    decay = (a + b * omega[:6] ** 2) / 2
    exact = -decay + 1j * np.sqrt(omega[:6] ** 2 - decay**2)
    assert spectrum(matrix).eigenvalues[::2] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("hidden", [-0.01 + 500j, 0.5 + 3000j])
def test_the_rightmost_pair_is_found_behind_hundreds_of_smaller_eigenvalues(hidden):
    n = 450
    matrix = sparse.block_diag([laplacian(n) * 100 - sparse.eye_array(n), rotation(hidden)]).tolil()
    matrix[n, 5] = 0.3
    matrix[7, n + 1] = 0.2
    found = spectrum(matrix)
    assert found.eigenvalues[0] == pytest.approx(hidden, rel=1e-5)
    assert found.eigenvalues == pytest.approx(slowest(linalg.eigvals(matrix.toarray()), 12))


def test_repeated_eigenvalues_of_a_square_plate_are_all_found():
    exact = -np.add.outer(squares(30), squares(30)).ravel()
    found = spectrum(sparse.kronsum(laplacian(30), laplacian(30)))
    assert found.eigenvalues == pytest.approx(slowest(exact, 12), rel=1e-9)
    assert found.defective == ()


def test_a_tight_cluster_far_from_zero():
    found = spectrum(1e-2 * laplacian(800) - sparse.eye_array(800))
    assert found.eigenvalues + 1 == pytest.approx(-1e-2 * squares(800)[:12], rel=1e-6)


def test_identical_oscillators_around_one_hub():
    n = 300
    spoke = np.tile([1.0, 0], 300)[None]
    units = sparse.kron(sparse.eye_array(n), rotation(-1 + 2j))
    matrix = sparse.block_array([[units, spoke.T], [spoke / n, [[-0.5]]]])
    exact = slowest(linalg.eigvals(matrix.toarray()), 1)
    assert spectrum(matrix).eigenvalues == pytest.approx([*exact, *[-1 + 2j, -1 - 2j] * 6])


@pytest.mark.parametrize("seed", range(3))
def test_random_sparse_matrices_against_a_dense_solve(seed):
    random = np.random.default_rng(seed)
    n = 450
    bands = [3 * random.standard_normal(n - abs(k)) for k in (-2, -1, 1, 3)]
    decay = sparse.diags_array(10 ** random.uniform(0, 3, n))
    matrix = sparse.diags_array(bands, offsets=[-2, -1, 1, 3]) - decay
    found = spectrum(matrix).eigenvalues
    assert found == pytest.approx(slowest(linalg.eigvals(matrix.toarray()), len(found)))


def test_the_search_is_deterministic_and_refuses_rather_than_guesses(monkeypatch):
    matrix = sparse.csc_array(laplacian(600))
    first = find_spectrum(matrix)
    arnoldi._LATEST.clear()
    assert np.array_equal(find_spectrum(matrix).right, first.right)
    monkeypatch.setattr(arnoldi, "_MAX_STARTS", 1)
    with pytest.raises(RomgenError, match="with certainty"):
        find_spectrum(2 * matrix)


def test_vectors_are_given_for_two_dozen_modes():
    n = 40
    matrix = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    spectrum = find_spectrum(matrix)
    exact = np.sin(np.outer(np.arange(1, 25), np.arange(1, n + 1)) * np.pi / (n + 1))
    exact /= np.linalg.norm(exact, axis=1, keepdims=True)
    assert np.abs(spectrum.right @ exact.T) == pytest.approx(np.eye(24), abs=1e-10)
    assert spectrum.left @ spectrum.right.T == pytest.approx(np.eye(24), abs=1e-10)
