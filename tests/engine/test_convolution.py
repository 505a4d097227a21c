import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_convinv.model import packed
from napari_convinv.model.convolution import Convolution, Curvature, NormalEquations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.packed import PackedConvolution, convolution_for
from napari_convinv.model.psf import summarise


def random_bank(random, frames, bands, window, symmetric):
    bank = random.random((frames, bands, *window))
    if symmetric:
        bank = np.pad(bank, ((0, 0), (0, 0), *((0, 1 - size % 2) for size in window)))
        bank = bank + bank[..., ::-1, :]
        bank = bank + bank[..., ::-1]
    return bank / bank.sum(tuple(range(2, bank.ndim)), keepdims=True)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    frames=st.integers(1, 4),
    bands=st.integers(1, 4),
    grid=st.sampled_from([(4, 5), (7, 6), (1, 6), (35, 2), (32, 3), (3, 4, 5), (2, 3, 4, 3)]),
    window=st.tuples(st.integers(1, 8), st.integers(1, 8)),
    symmetric=st.booleans(),
    plain=st.booleans(),
    coupled=st.booleans(),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_the_image_update_equals_a_dense_solve(
    dense, frames, bands, grid, window, symmetric, plain, coupled, dtype
):
    random = np.random.default_rng(frames + 5 * bands)
    if len(grid) > 2:
        window, symmetric = (2,) * (len(grid) - 2) + tuple(min(n, 3) for n in window), False
    bank, fourier = random_bank(random, frames, bands, window, symmetric), Fourier(grid, dtype)
    operator = PackedConvolution(bank, summarise(bank), fourier, 1.0)
    assert operator.symmetric or not symmetric
    if plain:
        power, operator = operator.power(), Convolution(bank, fourier)
        np.testing.assert_allclose(operator.power(), power, atol=1e-5)
    level, gradient = 0.3 * np.eye(bands), 0.2 * np.eye(bands)
    curvature = Curvature(0.3, 0.2)
    if coupled:
        level, gradient = (part @ part.T + 0.1 * level for part in random.random((2, bands, bands)))
        curvature = Curvature(level, gradient)
    blur, steps = dense.blur(bank, grid), dense.differences(grid)
    normal = 0.7 * blur.T @ blur + np.kron(level, np.eye(np.prod(grid)))
    normal += np.kron(gradient, steps.T @ steps)
    rhs, misfit = random.standard_normal((bands, *grid)), random.standard_normal((frames, *grid))
    step = np.linalg.solve(normal, 0.7 * blur.T @ misfit.ravel() + rhs.ravel())

    spectra = fourier.forward(rhs), fourier.forward(misfit)
    blurred = fourier.inverse(operator.apply(spectra[0]))
    back = fourier.inverse(operator.adjoint(spectra[1]))
    NormalEquations(operator, curvature, penalty=0.7).solve(*spectra, keep=1.0)
    tolerance = {"atol": 2e-4 if dtype == "float32" else 1e-10}
    np.testing.assert_allclose(blurred.ravel(), blur @ rhs.ravel(), **tolerance)
    np.testing.assert_allclose(back.ravel(), blur.T @ misfit.ravel(), **tolerance)
    np.testing.assert_allclose(fourier.inverse(spectra[0]).ravel(), step, **tolerance)
    left = misfit.ravel() - blur @ step
    np.testing.assert_allclose(fourier.inverse(spectra[1]).ravel(), left, **tolerance)


@pytest.mark.parametrize("frames", [1, 3])
def test_unseen_band_means_do_not_move(dense, rng, frames):
    grid, bank = (6, 7), random_bank(rng, frames, 3, (3, 3), False)
    fourier = Fourier(grid, "float32")
    blur, steps = dense.blur(bank, grid), dense.differences(grid)
    misfit = rng.random((frames, *grid))
    normal = blur.T @ blur + 0.1 * np.kron(np.eye(3), steps.T @ steps)
    shortest = np.linalg.pinv(normal, 1e-10) @ blur.T @ misfit.ravel()
    step = fourier.forward(np.zeros((3, *grid)))
    operator = PackedConvolution(bank, summarise(bank), fourier, 1.0)
    NormalEquations(operator, Curvature(gradient=0.1)).solve(step, fourier.forward(misfit), 1.0)
    np.testing.assert_allclose(fourier.inverse(step).ravel(), shortest, atol=1e-4)


def test_the_operator_is_kept_only_for_the_same_bank(rng):
    bank, fourier = random_bank(rng, 2, 2, (5, 5), False), Fourier((8, 8), "float32")
    first = convolution_for(bank, summarise(bank), fourier, 1.0)
    assert convolution_for(bank.copy(), summarise(bank), fourier, 1.0) is first
    assert first.factorise(Curvature(1.0)) is first.factorise(Curvature(1.0))
    bank[0, 0, 0, :2] = bank[0, 0, 0, 1::-1]
    assert convolution_for(bank, summarise(bank), fourier, 1.0) is not first


def test_a_large_operator_is_not_kept(rng, monkeypatch):
    bank, fourier = random_bank(rng, 2, 2, (5, 5), False), Fourier((64, 64), "float32")
    monkeypatch.setattr(packed, "MOST_CACHED_BYTES", 100_000)
    first, second = (convolution_for(bank, summarise(bank), fourier, 1.0) for _ in range(2))
    assert first is not second


@pytest.mark.parametrize("frames", [1, 3])
@pytest.mark.parametrize("is_packed", [True, False])
def test_a_curvature_of_every_kind_is_solved_exactly(dense, rng, frames, is_packed):
    bank, fourier = rng.random((frames, 2, 3, 3)), Fourier((6, 5), float)
    operator = (
        PackedConvolution(bank, summarise(bank), fourier, 1.0)
        if is_packed
        else Convolution(bank, fourier)
    )
    blur, steps, one = dense.blur(bank, (6, 5)), dense.differences((6, 5)), np.eye(30)
    rough = steps.T @ steps
    own = 0.01 * one + 0.2 * rough + 0.7 * (one - np.linalg.inv(one + 10.5 * rough))
    own += 0.3 * rough @ rough
    rhs = rng.standard_normal((2, 6, 5))
    expected = np.linalg.solve(0.5 * blur.T @ blur + np.kron(np.eye(2), own), rhs.ravel())

    step, misfit = fourier.forward(rhs), fourier.forward(np.zeros((frames, 6, 5)))
    NormalEquations(operator, Curvature(0.01, 0.2, 0.7, 0.3), penalty=0.5).solve(step, misfit, 1.0)
    np.testing.assert_allclose(fourier.inverse(step).ravel(), expected, atol=1e-10)
