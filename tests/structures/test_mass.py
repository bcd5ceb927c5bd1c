"""A consistent mass matrix, and matrices from files."""

import pickle

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

import romgen
from romgen._model import equations_of, equilibrium_of
from romgen._numerics import find_spectrum, with_modes_near

M = np.array([[4.0, 1, 0], [1, 4e2, 3], [0, 3, 0.2]])
K = np.array([[2.0, -1, 0], [-1, 300, -1], [0, -1, 1]])
C = 0.05 * K
LOAD = np.array([1.0, 0, 0.5])
BANNER = "%%MatrixMarket matrix coordinate real "


def cubic(x, v):
    return x**3 + 0.1 * x * v


def untraceable(x, v):
    return cubic(np.frombuffer(x.tobytes()), v)


def rates(state, u):
    x, v = state.reshape(2, 3)
    return np.append(v, np.linalg.solve(M, LOAD * u - C @ v - K @ x - cubic(x, v)))


@pytest.mark.filterwarnings("ignore::romgen.RomgenWarning")
@pytest.mark.parametrize("force", [cubic, untraceable])
def test_a_consistent_mass_simulates_as_its_inverse_does(force):
    model = romgen.Model.from_mechanical(M, C, K, force, load=LOAD)
    t = np.linspace(0, 10, 6)
    exact = solve_ivp(
        lambda _, x: rates(x, 0.7), (0, 10), np.zeros(6), t_eval=t, rtol=1e-11, atol=1e-13
    )
    assert_allclose(model.simulate(t, 0.7).y, exact.y.T, atol=1e-6)


def test_every_form_of_the_equations_agrees():
    equations = equations_of(romgen.Model.from_mechanical(M, C, K, cubic, load=LOAD))
    x = np.random.default_rng(0).normal(size=(2, 6))
    u = np.array([0.3])
    expected = [rates(each, 0.3) for each in x]
    for form in (equations, equations.symbolic, pickle.loads(pickle.dumps(equations))):
        assert_allclose(form.rhs(x, u), expected)
    assert_allclose(
        equations.jacobians(x, u).toarray(), equations.symbolic.jacobians(x, u).toarray()
    )
    assert_allclose(equations.input_jacobian(x, u)[0, 3:, 0], np.linalg.solve(M, LOAD))
    assert equations.forces.pattern.nnz < equations.pattern.nnz


def test_the_linearisation_keeps_the_mass():
    linear = romgen.linearize(romgen.Model.from_mechanical(M, C, K, cubic, load=LOAD))
    frequencies = np.sort(np.abs(linear.eigenvalues))[::2]
    assert_allclose(frequencies, np.sqrt(linalg.eigvalsh(K, M)))


@pytest.mark.parametrize("n", [40, 220])
def test_a_fast_mode_in_the_band_gets_its_vectors(n):
    stiffness = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    model = romgen.Model.from_mechanical(1, 0.01 * stiffness, stiffness, load=np.eye(n)[0])
    equilibrium = equilibrium_of(model)
    jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
    natural = 2 * np.sin(30 * np.pi / (2 * n + 2))
    spectrum = with_modes_near(find_spectrum(jacobian), jacobian, np.array([natural]))
    k = np.argmin(np.abs(np.abs(spectrum.eigenvalues[: len(spectrum.right)]) - natural))
    assert abs(spectrum.eigenvalues[k]) == pytest.approx(natural)
    assert_allclose(
        jacobian @ spectrum.right[k], spectrum.eigenvalues[k] * spectrum.right[k], atol=1e-9
    )
    assert_allclose(spectrum.left @ spectrum.right.T, np.eye(len(spectrum.right)), atol=1e-7)


def assert_is_the_model(model):
    x = np.arange(6.0)[None]
    assert_allclose(equations_of(model).rhs(x, np.array([2.0]))[0], rates(x[0], 2.0))


def test_matrices_come_from_matrix_market_files(tmp_path):
    given = {"M": sparse.coo_array(M), "C": C, "K": sparse.coo_array(K), "f": LOAD[:, None]}
    for name, matrix in given.items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", matrix)
    files = [tmp_path / f"{name}.mtx" for name in given]
    assert_is_the_model(romgen.Model.from_mechanical(*files[:3], cubic, load=files[3]))


def test_matrices_come_from_one_matlab_file(tmp_path):
    path = str(tmp_path / "beam.mat")
    scipy.io.savemat(path, {"M": sparse.csc_array(M), "C": C, "Kff": K, "f": LOAD, "note": "text"})
    assert_is_the_model(romgen.Model.from_mechanical(path, path, f"{path}:Kff", cubic, load=path))
    with pytest.raises(romgen.RomgenError, match="which matrix is the stiffness.*Kff"):
        romgen.Model.from_mechanical(path, path, path, load=path)
    with pytest.raises(romgen.RomgenError, match="has no matrix 'note'"):
        romgen.Model.from_mechanical(path, path, f"{path}:note", load=path)


def test_fortran_exponents_and_windows_text_are_read(tmp_path):
    path = tmp_path / "K.MTX"
    text = BANNER + "symmetric\r\n2 2 2\r\n\r\n1\t1\t4.0D+02\r\n2 2 9d2\r\n"
    path.write_text(text, encoding="utf-16", newline="")
    model = romgen.Model.from_mechanical(1, 0.1, path, load=[1, 0])
    assert_allclose(np.sort(np.abs(model.eigenvalues)), [20, 20, 30, 30])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("K.mtx", BANNER + "general\n1 1 1\n1 1 2,5\n", "line 3 is '1 1 2,5'"),
        ("K.mtx", BANNER + "general\n2 2 2\n1 1 2\n", "damaged"),
        ("K.mtx", BANNER + "general\n2 2 99999999999\n1 1 2\n", "fewer entries"),
        ("K.mtx", BANNER + "symmetric\n2 2 2\n1 2 2\n2 1 2\n", "both sides"),
        ("K.mtx", BANNER.replace("real", "pattern") + "general\n1 1 1\n1 1\n", "real values"),
        ("K.mtx", "1 2\n3 4\n", "does not begin"),
        ("K.mat", "not MATLAB's", "is not a MATLAB file"),
        ("K.mat", "MATLAB 7.3".ljust(124) + "\0\2IM", "format 7.3"),
        ("K.txt", "1", "a Matrix Market file"),
    ],
)
def test_a_bad_matrix_file_is_refused_with_its_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(romgen.RomgenError, match=message):
        romgen.Model.from_mechanical(1, 1, tmp_path / name, load=1)


def test_the_jacobian_is_the_same_from_a_few_columns_at_a_time(monkeypatch):
    equations = equations_of(romgen.Model.from_mechanical(M, C, K, cubic, load=LOAD))
    point = np.arange(6.0), np.zeros(1)
    monkeypatch.setattr("romgen._ode.mass._ENTRIES_AT_ONCE", 18)
    expected = equations.symbolic.jacobian(*point).toarray()
    assert_allclose(equations.jacobian(*point).toarray(), expected)
