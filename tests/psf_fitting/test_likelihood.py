"""The scene's marginal likelihood against SciPy's, and its derivatives against differences."""

import numpy as np
import pytest
from scipy import stats

from napari_convinv.model.resampling import stretch_psfs
from napari_convinv.psf_fitting.likelihood import SceneLikelihood, nuisance_cost
from napari_convinv.registration.covariance import SpectralCovariance
from napari_convinv.registration.patches import PatchGrid


def problem(periodic, frame=(32, 32), count=3, bands=2):
    random, size = np.random.default_rng(0), frame if periodic else np.array(frame) // 2
    patches = PatchGrid(
        frame, size, [1 if periodic else 2] * len(frame), [3] * len(frame), periodic
    )
    likelihood = SceneLikelihood(random.normal(size=(count, *frame)).astype("f4"), patches)
    shape = (*map(len, patches.grid.cycles), count, bands, 2)
    otfs, root = random.normal(size=shape) @ [1, 1j], random.normal(size=(bands, bands))
    model = SpectralCovariance(otfs, patches, root @ root.T + np.eye(bands))
    nuisance = 0.1 * random.normal(size=len(likelihood.first_nuisance(model)))
    return likelihood, model, nuisance


def test_the_cost_is_that_of_a_complex_normal():
    frames = np.random.default_rng(0).normal(size=(3, 32, 32)).astype("f4")
    likelihood, model, nuisance = problem(True)
    at, total = likelihood.evaluate(model, nuisance, 0.0), 0.0
    for z, signal, noise in zip(
        model.patches.spectra(frames)[:, 0], at.signal, at.noise, strict=True
    ):
        v = (signal + np.diag(noise)) / 2
        normal = stats.multivariate_normal(cov=np.block([[v.real, -v.imag], [v.imag, v.real]]))
        total -= normal.logpdf(np.r_[z.real, z.imag]) + 3 * np.log(np.pi)
    assert at.cost == pytest.approx(total + nuisance_cost(nuisance), rel=1e-6)


@pytest.mark.parametrize(
    ("periodic", "frame"), [(True, (32, 32)), (False, (32, 32)), (False, (16, 16, 16))]
)
def test_the_gradient_matches_differences(periodic, frame):
    likelihood, model, nuisance = problem(periodic, frame)
    gradient = likelihood.gradient(model, likelihood.evaluate(model, nuisance, 1e-3), True)
    random = np.random.default_rng(1)
    otfs, bands = random.normal(size=(*model.otfs.shape, 2)) @ [1, 1j], np.array([[1, 2], [2, -1]])
    others = random.normal(size=len(nuisance))

    def cost(t):
        moved = SpectralCovariance(model.otfs + t * otfs, model.patches, model.bands + t * bands)
        at = nuisance + t * others
        return likelihood.evaluate(moved, at, 1e-3).cost - nuisance_cost(at)

    slope = np.vdot(gradient.otfs, otfs).real + np.vdot(gradient.bands, bands)
    assert -(cost(1e-6) - cost(-1e-6)) / 2e-6 == pytest.approx(
        slope + gradient.nuisance @ others, 1e-4
    )


def test_the_information_is_the_trace_formula():
    likelihood, model, nuisance = problem(True)
    at, random = likelihood.evaluate(model, nuisance, 0.0), np.random.default_rng(1)
    otfs = model.patches.at_frequencies(model.otfs, likelihood.sampled)
    change, bands = random.normal(size=(*otfs.shape, 2)) @ [1, 1j], np.array([[1, 2], [2, -1]])
    half = change @ model.bands @ otfs.conj().mT
    derivative = (half + half.conj().mT + otfs @ bands @ otfs.conj().mT) * at.scale[:, None, None]
    expected = np.einsum("nij,nji->", *[at.precision @ derivative] * 2).real
    direction = np.r_[1, 0 * nuisance, bands.ravel()]
    information = likelihood.information(model, at, change[:, None].astype("c8"), True)
    assert direction @ information @ direction == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("factors", [(1, 1), (1.5, 0.7), (0.8, 1.2, 1.6)])
def test_a_stretched_gaussian_is_the_wider_gaussian(factors):
    def gaussian(shape, widths):
        places = np.indices(shape).T - np.array(shape) // 2
        psf = np.exp(-np.sum((places / widths) ** 2, -1) / 2).T
        return 3 * psf / psf.sum()

    stretched = stretch_psfs(gaussian((14, 15, 16)[: len(factors)], 1.3), factors)
    expected = gaussian(stretched.shape, 1.3 * np.array(factors))
    np.testing.assert_allclose(stretched, expected, atol=2e-3 * expected.max())
