"""Whole runs against a different algorithm on explicit matrices."""

import numpy as np
import pytest
import pywt
from scipy import fft, optimize

import napari_convinv as ci

GRID, WEIGHT = (8, 8), 0.02
EXACT = {"weight": WEIGHT, "boundary": "periodic", "precision": "float64", "tolerance": 1e-8}


@pytest.fixture(scope="module")
def small(dense):
    random = np.random.default_rng(1)
    psf = random.random((3, 2, 3, 2)) ** 3
    truth = np.kron(random.random((2, 4, 4)) > 0.5, np.ones((2, 2)))
    blur = dense.blur(psf, GRID)
    y = (blur @ truth.ravel()).reshape(3, *GRID) + 0.05 * random.standard_normal((3, *GRID))
    return psf, y, blur


def primal_dual(blur, y, analysis, members, project=lambda x: x, steps=6000):
    """Chambolle and Pock's method on 1/2 |y - blur x|^2 + WEIGHT sum |groups of analysis x|."""
    sigma = 0.3
    tau = 0.99 / sigma / np.linalg.norm(np.vstack([blur, analysis]), 2) ** 2
    x = ahead = np.zeros(blur.shape[1])
    p, q = np.zeros(len(blur)), np.zeros((members, len(analysis) // members))
    for _ in range(steps):
        p = (p + sigma * (blur @ ahead - y.ravel())) / (1 + sigma)
        q = q + sigma * (analysis @ ahead).reshape(q.shape)
        q /= np.maximum(1, np.linalg.norm(q, axis=0) / WEIGHT)
        new = project(x - tau * (blur.T @ p + analysis.T @ q.ravel()))
        x, ahead = new, 2 * new - x
    groups = np.linalg.norm((analysis @ x).reshape(q.shape), axis=0)
    return x, np.sum((blur @ x - y.ravel()) ** 2) / 2 + WEIGHT * groups.sum()


def slopes(dense, across=None):
    mix = np.eye(2) if across is None else across
    return np.vstack([np.kron(mix, part) for part in np.split(dense.differences(GRID), 2)])


def as_matrix(transform):
    return np.array([transform(unit).ravel() for unit in np.eye(128).reshape(-1, 2, *GRID)]).T


def wavelets(cube):
    levels = pywt.wavedec2(cube, "db2", "periodization", 2)
    return pywt.coeffs_to_array(levels, axes=(1, 2))[0]


def cosines(cube, axes):
    return fft.dctn(cube, axes=axes, norm="ortho")


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("prior", "analysis", "members"),
    [
        (ci.TotalVariation(), slopes, 2),
        (ci.TotalVariation(method="chambolle"), slopes, 2),
        (ci.TotalVariation(isotropic=False), slopes, 1),
        (
            ci.TotalVariation(band_smoothness=0.5),
            lambda d: np.vstack([slopes(d), np.kron([[-0.5, 0.5], [0, 0]], np.eye(64))]),
            3,
        ),
        (
            ci.SpectralTV(decay=1),
            lambda d: slopes(d, np.array([[1, 1], [2, -2]]) * np.sqrt(0.625 / 2)),
            4,
        ),
        (ci.Wavelet(False, "db2"), lambda d: as_matrix(wavelets), 1),
        (ci.Wavelet(True, "db2"), lambda d: as_matrix(lambda x: cosines(wavelets(x), 0)), 1),
        (ci.Cosine(False), lambda d: as_matrix(lambda x: cosines(x, (1, 2))), 1),
        (ci.Cosine(True), lambda d: as_matrix(lambda x: cosines(x, None)), 1),
    ],
)
def test_each_convex_prior_reaches_its_minimiser(dense, small, prior, analysis, members):
    psf, y, blur = small
    expected, cost = primal_dual(blur, y, analysis(dense), members)
    result = ci.reconstruct(y, psf, prior=prior, nonnegative=False, max_iterations=1500, **EXACT)
    np.testing.assert_allclose(result.image.ravel(), expected, atol=2e-3)
    assert result.history["cost"][-1] == pytest.approx(cost, rel=1e-4)


def test_masks_constraints_and_noise_levels_reach_their_minimiser(dense, small):
    psf, y, blur = small
    random, sigma = np.random.default_rng(2), np.array([1.0, 2.0, 0.5])
    support, seen = random.random(GRID) > 0.2, random.random(y.shape) > 0.15
    rows = (seen * (np.mean(sigma**-2) ** -0.5 / sigma)[:, None, None]).ravel()

    def project(x):
        return np.maximum(x, 0) * np.tile(support.ravel(), 2)

    expected, _ = primal_dual(rows[:, None] * blur, rows * y.ravel(), slopes(dense), 2, project)
    options = {"support": support, "noise_sigma": sigma, "max_iterations": 6000} | EXACT
    result = ci.reconstruct(np.where(seen, y, np.nan), psf, prior="tv", **options)
    np.testing.assert_allclose(result.image.ravel(), expected, atol=3e-3)


def test_the_poisson_fit_maximises_the_likelihood(dense):
    random = np.random.default_rng(3)
    psf = random.random((3, 1, 2, 2)) ** 2
    blur = dense.blur(psf, (5, 5))
    y = random.poisson(blur @ random.uniform(5, 20, 25)).astype(float)

    def loss(x):
        return np.sum(blur @ x - y * np.log(blur @ x)), blur.T @ (1 - y / (blur @ x))

    tight = {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(
        loss, np.full(25, 9.0), jac=True, bounds=[(1e-6, None)] * 25, options=tight
    )
    options = EXACT | {"weight": 0, "penalty": 0.1, "adapt_penalty": False, "max_iterations": 3000}
    result = ci.reconstruct(y.reshape(3, 5, 5), psf, prior="dct", noise="poisson", **options)
    np.testing.assert_allclose(result.image.ravel(), best.x, atol=1e-2)


@pytest.mark.parametrize(
    ("scene", "weight", "optimum"), [("solar_1", 5e-4, 0.4853368), ("flowers", 1.2e-2, 1329.968)]
)
def test_total_variation_reaches_the_known_optima(protocol, scene, weight, optimum):
    make = protocol.solar_problem if scene == "solar_1" else protocol.visible_problem
    _, psf, y = make(protocol.load(scene), 30)
    x = ci.reconstruct(
        y, psf, prior="tv", weight=weight, boundary="periodic", nonnegative=False
    ).image.astype(float)
    variation = np.hypot(np.roll(x, -1, 1) - x, np.roll(x, -1, 2) - x).sum()
    cost = np.sum((protocol.blur(x, psf) - y) ** 2) / 2 + weight * variation
    assert cost == pytest.approx(optimum, rel=1e-4)
