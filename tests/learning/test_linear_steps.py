"""Each linear step of the synthesis priors, compiled and plain, against a dense solve."""

import numpy as np
import pytest

from napari_convinv.learning.codes import CodingParameters, balance_sigma
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.learning.patch_coding import PatchCodes
from napari_convinv.learning.patches import Patches
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.terms import ResidualNorms

pytestmark = pytest.mark.usefixtures("either_form")

PLAN = CodingParameters(weight=0.6, threshold=0.2, code_penalty=0.7, atom_penalty=3.0)
COUPLING, RHO, SIGMA = 3.0, 0.7, 3.0


def soft(values, limit):
    return np.sign(values) * np.maximum(np.abs(values) - limit, 0)


def patch_matrix(image, shape, stride):
    """P, by plain indexing: (patches, values of a patch, voxels), in the order of the codes."""
    index = np.arange(np.prod(image)).reshape(image)
    bands = sorted({*range(0, image[0] - shape[0], min(stride, shape[0])), image[0] - shape[0]})
    picks = [
        np.roll(index, (-band, -top, -left), (0, 1, 2))[: shape[0], : shape[1], : shape[2]].ravel()
        for top in range(0, image[1], stride)
        for band in bands
        for left in range(0, image[2], stride)
    ]
    return np.eye(index.size)[np.array(picks)]


def by_patch(state):
    return state.swapaxes(1, 2).reshape(-1, state.shape[1])


@pytest.mark.parametrize(
    ("shape", "stride", "factors"),
    [
        ((1, 3, 3), 1, ((1, 1), (9, 9))),
        ((4, 2, 3), 2, ((1, 1), (24, 7))),
        ((3, 3, 3), 3, ((3, 3), (9, 12))),
    ],
)
def test_patch_codes_and_pull(random, shape, stride, factors):
    image, mixing = random.standard_normal((4, 5, 7)), random.standard_normal((4, 4))
    patches, pair = Patches(image.shape, shape, stride), tuple(map(random.standard_normal, factors))
    term = PatchCodes(image, patches, pair, PLAN._replace(mixing=mixing), balance=0.5)
    term.state[:] = random.standard_normal(term.state.shape)
    t, s, rhs = by_patch(term.codes()), by_patch(term.state).copy(), np.zeros_like(image)
    sums = term.update(image, rhs, 1.0)

    p = patch_matrix(image.shape, shape, stride) @ np.kron(mixing, np.eye(35))
    d, x = term.atoms.reshape(len(term.atoms), -1).T, p @ image.ravel()
    z = np.linalg.solve(d.T @ d + RHO * np.eye(d.shape[1]), (x @ d + RHO * (2 * t - s)).T).T
    after, misfit = soft(z + s - t, term.thresholds / RHO), z @ d.T - x
    assert np.allclose(np.linalg.norm(d, axis=0), 1)
    assert np.allclose(by_patch(term.codes()), after)
    assert np.allclose(rhs.ravel(), COUPLING * np.einsum("jpv,jp->v", p, misfit))
    cost = np.sum(misfit**2) / 2 + np.sum(term.thresholds * np.abs(after))
    assert sums.cost == pytest.approx(COUPLING * cost)
    assert sums.primal == pytest.approx(np.sum((z - after) ** 2))
    bound = np.kron(term.curvature().level, np.eye(35)) - COUPLING * np.einsum("jpv,jpw->vw", p, p)
    assert np.linalg.eigvalsh(bound).min() > -1e-9


@pytest.mark.parametrize("frobenius", [False, True])
def test_dense_patch_dictionary_update(random, frobenius):
    image = random.standard_normal((2, 6, 5))
    pair = (np.ones((1, 1)), random.standard_normal((8, 6)))
    plan = PLAN._replace(update_every=1)
    term = PatchCodes(image, Patches(image.shape, (2, 2, 2), 1), pair, plan, frobenius=frobenius)
    for _ in range(3):
        term.update(image, None, 1.0)
    (g, e), sigma = term.spatial.copy(), term.sigmas[1, 0]
    term.update(image, None, 1.0)

    z, x = by_patch(term.codes()), patch_matrix(image.shape, (2, 2, 2), 1) @ image.ravel()
    system = np.vstack([z, sigma**0.5 * np.eye(6)]), np.vstack([x, sigma**0.5 * (g - e).T])
    d = np.linalg.lstsq(*system)[0].T
    new = (d + e) / np.linalg.norm(d + e, axis=None if frobenius else 0)
    assert np.allclose(term.atoms.reshape(6, 8).T, new)
    assert np.allclose(term.spatial[1] * term.sigmas[1, 0], (e + d - new) * sigma)


def test_each_factor_of_a_separable_dictionary_solves_its_own_least_squares(random):
    image = random.standard_normal((3, 5, 5))
    pair = random.standard_normal((3, 3)), random.standard_normal((4, 5))
    term = PatchCodes(
        image, Patches(image.shape, (3, 2, 2), 1), pair, PLAN._replace(update_every=1)
    )
    term.update(image, None, 1.0)
    spectral, spatial = term.spectral[0].copy(), term.spatial[0].copy()
    term.update(image, None, 1.0)

    z, x = by_patch(term.codes()), patch_matrix(image.shape, (3, 2, 2), 1) @ image.ravel()
    for old, new, whole in (
        (spectral, term.spectral[0], lambda factor: np.kron(factor, spatial)),
        (spatial, term.spatial[0], lambda factor: np.kron(spectral, factor)),
    ):
        a = np.array([(z @ whole(unit.reshape(old.shape)).T).ravel() for unit in np.eye(old.size)])
        d = np.linalg.solve(a @ a.T + SIGMA * np.eye(old.size), a @ x.ravel() + SIGMA * old.ravel())
        assert np.allclose(new, d.reshape(old.shape) / np.linalg.norm(d.reshape(old.shape), axis=0))


@pytest.mark.parametrize(("span", "depth"), [(1, 1), (3, 2)])
@pytest.mark.parametrize(("tikhonov", "highpass"), [(0.0, 0.0), (0.3, 2.0)])
def test_convolutional_codes_and_pull(random, convolution_matrix, span, depth, tikhonov, highpass):
    image, volume = random.standard_normal((3, 4, 5)), (span, 4, 5)
    atoms = random.standard_normal((2, depth, 3, 2))
    term = ConvolutionalCodes(Fourier((4, 5), float), 3, span, atoms, PLAN, tikhonov, highpass)
    term.state[:] = random.standard_normal(term.state.shape)
    t, s = (part.reshape(3 // span, -1).copy() for part in (term.codes(), term.state))
    rhs = np.zeros_like(image)
    sums = term.update(image, rhs, 1.0)

    one = np.eye(span * 20)
    steps = [np.roll(one.reshape(-1, *volume), 1, a).reshape(one.shape) - one for a in (1, 2, 3)]
    across, down, along = (step.T @ step for step in steps)
    p = one - np.linalg.inv(one + highpass * (down + along)) if highpass else one
    d = np.hstack([convolution_matrix(atom, volume) for atom in term.atoms])
    rough, x = tikhonov * np.kron(np.eye(2), across + down + along), image.reshape(len(t), -1) @ p
    normal = d.T @ d + rough + RHO * np.eye(len(rough))
    z = np.linalg.solve(normal, (x @ d + RHO * (2 * t - s)).T).T
    after, misfit = soft(z + s - t, 0.2 / RHO), z @ d.T - x
    assert np.allclose(term.codes().ravel(), after.ravel())
    assert np.allclose(rhs.ravel(), COUPLING * (misfit @ p).ravel())
    cost = (np.sum(misfit**2) + np.sum(z @ rough * z)) / 2 + 0.2 * np.abs(after).sum()
    assert sums.cost == pytest.approx(COUPLING * cost)


@pytest.mark.parametrize(("bands", "span", "depth"), [(5, 1, 1), (3, 3, 2), (6, 3, 3)])
def test_filter_update_by_plain_and_iterated_sherman_morrison(
    random, convolution_matrix, bands, span, depth
):
    image, volume = random.standard_normal((bands, 4, 5)), (span, 4, 5)
    atoms, plan = random.standard_normal((2, depth, 3, 2)), PLAN._replace(update_every=1)
    term = ConvolutionalCodes(Fourier((4, 5), float), bands, span, atoms, plan)
    term.update(image, None, 1.0)
    e, support = np.zeros((2, *volume)), np.s_[:, :depth, :3, :2]
    for _ in range(3):
        g, sigma = np.zeros_like(e), term.sigmas[0]
        g[support] = term.atoms
        term.update(image, None, 1.0)
        codes = term.codes().reshape(-1, 2, *volume)
        z = np.block([[convolution_matrix(code, volume) for code in signal] for signal in codes])
        right = z.T @ image.ravel() + sigma * (g - e).ravel()
        e += np.linalg.solve(z.T @ z + sigma * np.eye(e.size), right).reshape(e.shape)
        new = e[support] / np.sqrt(np.sum(e[support] ** 2, axis=(1, 2, 3), keepdims=True))
        assert np.allclose(term.atoms, new)
        e[support] -= new
        e *= sigma / term.sigmas[0]


def test_changing_rho_keeps_the_codes_and_the_unscaled_dual(random):
    term = ConvolutionalCodes(Fourier((4, 5), float), 1, 1, np.ones((2, 1, 2, 2)), PLAN)
    term.state[:] = random.standard_normal(term.state.shape)
    t, dual = term.codes(), term.rho * (term.state - term.codes())
    term.rescale(4.0)
    assert term.rho == pytest.approx(4 * RHO)
    assert np.allclose(term.codes(), t)
    assert np.allclose(term.rho * (term.state - t), dual)


@pytest.mark.parametrize(
    ("gap", "motion", "sigma", "expected"), [(1, 1e-4, 1, 2), (1e-4, 1, 1, 0.5), (1, 1, 1, 1)]
)
def test_sigma_follows_the_larger_residual(gap, motion, sigma, expected):
    assert balance_sigma(sigma, 1.0, ResidualNorms(0, gap, 1, motion, 1)) == expected
