"""The two dictionary priors, through `reconstruct`."""

from itertools import islice

import numpy as np
import pytest
from scipy import ndimage, optimize

import napari_convinv as ci

PRIORS = ["patch-dictionary", "conv-dictionary"]
SMALL = {"atom_size": 4, "boundary": "periodic"}


@pytest.fixture
def problem(random):
    """A smooth scene of three similar bands, its PSFs and its measurements."""
    shapes = np.maximum(ndimage.gaussian_filter(random.standard_normal((2, 24, 24)), (0, 2, 2)), 0)
    truth = np.tensordot([[1, 0.2], [0.7, 0.6], [0.3, 1]], shapes, 1)
    spot = np.pad([[1.0]], 3)
    psf = [[ndimage.gaussian_filter(spot, 0.5 + abs(k - s)) for s in range(3)] for k in range(3)]
    psf = np.array(psf) * (0.5 + np.eye(3))[..., None, None]
    return truth, psf, ci.simulate(truth, psf, snr_db=30, boundary="periodic")


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("start", ["auto", "dct", "random"])
def test_every_start_gives_a_good_image_with_the_given_means(problem, prior, correlated, start):
    truth, psf, y = problem
    options = {"correlated_bands": correlated, "start": start, "online": True} | SMALL
    result = ci.reconstruct(y, psf, prior=prior, band_means=truth.mean((1, 2)), **options)
    assert ci.psnr(truth, result.image) > 30
    assert result.image.min() >= 0
    assert np.allclose(result.image.mean((1, 2)), truth.mean((1, 2)), rtol=1e-4)
    assert result.atoms.shape[1:] == (3 if correlated else 1, 4, 4)
    assert result.stop_reason == "iteration limit" and result.iterations == 30


@pytest.mark.parametrize("prior", PRIORS)
def test_a_long_run_reaches_the_minimiser_of_the_papers_cost(random, convolution_matrix, prior):
    """With lambda and beta as in the paper, against a general-purpose optimiser."""
    y, psf, atoms = random.random((1, 4, 4)), np.array([[0.1, 0.7, 0.2]]), random.random((2, 2, 2))
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    threshold, beta = 0.05, 3.0
    h = np.roll(convolution_matrix(psf[None], y.shape).reshape(4, 4, 16), -1, 1).reshape(16, 16)
    if prior == "conv-dictionary":
        own, p = {"highpass": 0}, np.eye(16)
        d = np.hstack([convolution_matrix(atom[None], y.shape) for atom in atoms])
    else:
        own, d = {"balance": 0}, np.kron(np.eye(16), atoms.reshape(2, 4).T)
        index = np.arange(16).reshape(4, 4)
        picks = [np.roll(index, (-i, -j), (0, 1))[:2, :2] for i, j in np.ndindex(4, 4)]
        p = np.eye(16)[np.ravel(picks)]

    def cost(values):
        x, above, below = np.split(values, [16, 48])
        fit, misfit = h @ x - y.ravel(), d @ (above - below) - p @ x
        value = beta * fit @ fit / 2 + misfit @ misfit / 2 + threshold * values[16:].sum()
        slope = d.T @ misfit
        return value, np.r_[beta * h.T @ fit - p.T @ misfit, threshold + slope, threshold - slope]

    bounds, tight = [(None, None)] * 16 + [(0, None)] * 64, {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(cost, np.zeros(80), jac=True, bounds=bounds, options=tight)
    own |= {"dictionary": atoms, "online": False, "threshold": threshold, "stop_after": None}
    general = {"boundary": "periodic", "nonnegative": False, "max_iterations": 1500}
    result = ci.reconstruct(
        y, psf, prior=prior, weight=threshold / beta, tolerance=1e-7, **general, **own
    )
    assert np.allclose(result.image.ravel(), best.x[:16], atol=1e-3)
    assert result.history["cost"][-1] == pytest.approx(best.fun / beta, rel=1e-3)


@pytest.mark.parametrize("prior", PRIORS)
def test_results_scale_with_the_data_and_the_psf(problem, prior):
    _, psf, y = problem
    options = {"prior": prior, "online": True, "stop_after": 8} | SMALL
    plain, scaled = ci.reconstruct(y, psf, **options), ci.reconstruct(y * 1e-9, psf * 10, **options)
    assert np.allclose(scaled.image * 1e10, plain.image, atol=1e-3 * plain.image.max())
    assert scaled.weight == pytest.approx(plain.weight * 1e-8, rel=1e-3)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("correlated", [False, True])
def test_a_checkpoint_resumes_exactly(problem, prior, correlated):
    _, psf, y = problem
    settings = ci.make_settings(prior=prior, online=True, correlated_bands=correlated, **SMALL)
    first = ci.Reconstruction(y, psf, settings)
    states = (state for state in first.states() if state.iteration)
    early = list(islice(states, 13))[-1].atoms
    second = ci.Reconstruction(y, psf, settings, snapshot=first.snapshot())
    list(states), list(second.states())
    assert np.array_equal(first.result().image, second.result().image)
    assert np.array_equal(first.result().atoms, second.result().atoms)
    assert not np.allclose(first.result().atoms, early)


@pytest.mark.parametrize("prior", PRIORS)
def test_more_smoothing_goes_on_to_a_smoother_image(problem, prior):
    _, psf, y = problem
    run = ci.Reconstruction(y, psf, ci.make_settings(prior=prior, stop_after=15, **SMALL))
    before, after = (list(run.states(smoothing))[-1].image for smoothing in (1, 30))
    assert run.result().iterations == 30
    assert np.abs(np.diff(after)).sum() < np.abs(np.diff(before)).sum()


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 7, 9), (2, 3, 13), (3, 1, 5)])
def test_tiny_open_masked_and_photon_limited_images(random, prior, shape):
    psf = np.eye(shape[0])[..., None, None] * np.ones((3, 3)) / 9
    y = random.poisson(100, shape).astype(float)
    y.flat[3::7] = np.nan
    options = {"correlated_bands": True, "online": True, "noise": "poisson", "gain": 1}
    image = ci.reconstruct(y, psf, prior=prior, stop_after=6, **options).image
    assert image.shape == shape
    assert image.mean() == pytest.approx(100, rel=0.3)


@pytest.mark.parametrize("prior", PRIORS)
def test_a_blank_image_and_a_zero_weight_stay_finite(problem, prior):
    _, psf, y = problem
    options = {"prior": prior, "online": True, "stop_after": 4, "correlated_bands": True} | SMALL
    assert not ci.reconstruct(0 * y, psf, **options).image.any()
    assert np.isfinite(ci.reconstruct(y, psf, weight=0, **options).image).all()


def test_separable_dense_and_saved_dictionaries_give_one_image(problem, tmp_path):
    _, psf, y = problem
    options = {"prior": "patch-dictionary", "correlated_bands": True, "stop_after": 8} | SMALL
    result = ci.reconstruct(y, psf, **options)
    ci.save_dictionary(tmp_path / "d.npz", result.atoms)
    for other in ({"separable": False}, {"dictionary": tmp_path / "d.npz"}):
        assert np.allclose(
            ci.reconstruct(y, psf, **options, **other).image, result.image, atol=1e-4
        )
    adapted = ci.reconstruct(y, psf, **options, dictionary=result.atoms, online=True).atoms
    table = adapted.reshape(3, 16, 3, 16).swapaxes(1, 2).reshape(9, -1)
    assert np.linalg.matrix_rank(table, tol=1e-4) == 1


def test_frobenius_atoms_give_the_image_of_unit_atoms(problem):
    _, psf, y = problem
    options = {"prior": "patch-dictionary", "stop_after": 8} | SMALL
    unit, whole = (ci.reconstruct(y, psf, normalise=n, **options) for n in ("atoms", "frobenius"))
    assert np.linalg.norm(whole.atoms) == pytest.approx(1)
    assert np.allclose(whole.image, unit.image, atol=1e-4)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dictionary": np.ones((2, 16, 6, 6))}, "16 x 6 x 6 do not fit an image of 3 x 24 x 24"),
        ({"atom_size": 25}, "25 x 25 do not fit an image of 3 x 24 x 24"),
        ({"atom_depth": 2, "correlated_bands": False}, "correlated_bands is off"),
        ({"dictionary": "missing.npz"}, "Cannot read the dictionary missing.npz"),
    ],
)
def test_a_misfit_is_refused_before_any_work(problem, prior, options, words):
    _, psf, y = problem
    with pytest.raises(ci.ConvinvError, match=words):
        ci.Reconstruction(y, psf, ci.make_settings(prior=prior, **options))


def test_a_stride_that_leaves_gaps_is_refused(problem):
    _, psf, y = problem
    with pytest.raises(ci.ConvinvError, match="at most 6"):
        ci.reconstruct(y, psf, prior="patch-dictionary", stride=7)
