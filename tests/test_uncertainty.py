"""Standard errors: against dense algebra and simulation, on every kind of run, and in files."""

import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import fft, ndimage

import napari_convinv as ci
from napari_convinv.analysis.report import write_report
from napari_convinv.cli import main
from napari_convinv.error_bars.field import ErrorField, Source, Subbands
from napari_convinv.error_bars.posterior import Frequencies, Posterior
from napari_convinv.io import SAVE_FORMATS

PERIODIC = {"boundary": "periodic"}


def gaussian(sigma, side=13, ndim=2):
    return ndimage.gaussian_filter(np.pad(np.ones((1,) * ndim), side // 2), sigma, mode="constant")


def cloud(shape, seed=0):
    """A positive scene with a power-law spectrum."""
    white = np.random.default_rng(seed).standard_normal(shape)
    radius = np.hypot(fft.fftfreq(shape[-2])[:, None], fft.fftfreq(shape[-1])) + 0.02
    field = fft.ifft2(fft.fft2(white) / radius**1.4).real
    return 100 * np.exp(0.4 * field / field.std())


def box(shape, top, left, side=9):
    region = np.zeros(shape[-2:], bool)
    region[top : top + side, left : left + side] = True
    return region


def assert_honest(result, errors, truth, most=2.5):
    error = result.image - np.reshape(truth, result.image.shape)
    assert errors.sigma.shape == error.shape
    assert np.mean(np.abs(error) <= 1.96 * errors.sigma) > 0.85
    assert 0.6 < np.sqrt(np.mean(errors.sigma**2) / np.mean(error**2)) < most


@pytest.fixture(scope="module")
def image():
    truth, psf = cloud((1, 64, 64)), gaussian(1.5)
    y = ci.simulate(truth, psf, 30, seed=1, **PERIODIC)
    result = ci.reconstruct(ci.Cube(y, pixel_size_m=1e-7), psf, **PERIODIC)
    return truth, psf, y, result, ci.uncertainty(result)


@pytest.fixture(scope="module")
def cube():
    truth = cloud((3, 64, 64), 2)
    psf = np.array([[gaussian(0.6 + 1.2 * abs(k - s), 21) for s in range(3)] for k in range(3)])
    y = ci.simulate(truth, psf, 35, seed=1, **PERIODIC)
    result = ci.reconstruct(y, psf, **PERIODIC)
    return truth, psf, y, result, ci.uncertainty(result)


def test_the_posterior_is_that_of_a_dense_solve():
    random, grid = np.random.default_rng(0), (6, 5)
    psfs, root = random.random((2, 3, 3, 3)), random.standard_normal((3, 3))
    covariance, frequencies = root @ root.T, Frequencies.sampling(grid, 3)
    flat = np.ones(len(frequencies.weights))
    posterior = Posterior(frequencies, frequencies.otfs(psfs), 0.1 * flat, covariance)
    units = np.eye(30).reshape(30, *grid)
    blocks = [
        [np.array([ndimage.convolve(x, h, mode="wrap").ravel() for x in units]).T for h in row]
        for row in psfs
    ]
    matrix = np.block(blocks)
    dense = np.linalg.inv(matrix.T @ matrix / 0.1 + np.kron(np.linalg.inv(covariance), np.eye(30)))
    ours = frequencies.weights @ posterior.band_mean(posterior.variances(flat))
    assert ours == pytest.approx(dense.diagonal().mean(), rel=1e-9)


def test_a_fields_variances_are_those_of_its_draws():
    random, subbands = np.random.default_rng(0), Subbands((16, 12))
    roots, scale = random.standard_normal((len(subbands), 2, 2)), random.random((1, 16, 12)) ** 3
    field = ErrorField(subbands, (16, 12), [Source((roots @ roots.mT)[None], scale, 0 * scale)])
    powers = np.array([*subbands.powers(fft.fftfreq(16)[:, None], fft.rfftfreq(12))])
    np.testing.assert_allclose(powers.sum(0), 1)
    white = random.standard_normal((4000, len(subbands), 2, 16, 12)) * np.sqrt(scale)
    spectra = fft.rfft2(np.einsum("bst,nbtij->nbsij", roots, white))
    draws = fft.irfft2(np.einsum("nbsij,bij->nsij", spectra, np.sqrt(powers)), (16, 12))
    np.testing.assert_allclose(field.variances()[:, 0], draws.var(0), rtol=0.12)
    region = box((16, 12), 3, 2, 5)
    expected = np.cov(draws[..., region].sum(-1).T)
    np.testing.assert_allclose(
        field.covariance(region * 1.0)[0], expected, atol=0.08 * expected.max()
    )


@pytest.mark.parametrize("problem", ["image", "cube"])
def test_pixels_and_regions_hold_the_truth(problem, request):
    truth, _, _, result, errors = request.getfixturevalue(problem)
    assert_honest(result, errors, truth)
    regions = [box(truth.shape, top, left) for top in range(0, 56, 11) for left in range(0, 56, 11)]
    z = [(result.image - truth)[:, each].mean(1) / errors.of_mean(each) for each in regions]
    assert np.mean(np.abs(z) < 1.96) > 0.8 and np.std(z) > 0.2
    pixel = box(truth.shape, 20, 30, 1)
    np.testing.assert_allclose(errors.of_mean(pixel), errors.sigma[:, 20, 30], rtol=1e-4)


def test_band_means_are_uncertain_unless_they_are_given(cube):
    truth, psf, y, result, errors = cube
    whole = np.ones((64, 64), bool)
    assert np.all(np.abs((result.image - truth).mean((1, 2))) < 2 * errors.of_mean(whole))
    known = ci.reconstruct(y, psf, band_means=truth.mean((1, 2)), **PERIODIC)
    assert np.all(ci.uncertainty(known).of_mean(whole) < 1e-3 * errors.of_mean(whole))


def test_a_ratio_counts_the_correlation_of_its_bands(cube):
    truth, _, _, result, errors = cube
    region = box(truth.shape, 20, 20)
    means, true, sigma = (
        result.image[:, region].mean(1),
        truth[:, region].mean(1),
        errors.of_mean(region),
    )
    error = errors.of_ratio(region, 0, 2)
    assert isinstance(error, float) and abs(means[0] / means[2] - true[0] / true[2]) < 2 * error
    # Light that one band gains, the others lose.
    assert error > means[0] / means[2] * np.hypot(*(sigma / means)[[0, 2]])
    assert errors.of_ratio(region, 1, 1) < 1e-6


def test_a_stars_flux_is_better_known_than_its_pixels():
    truth, psf = np.full((1, 64, 64), 100.0), gaussian(1.8)
    truth[0, 25:38, 25:38] += 3e4 * gaussian(0.6)
    y = ci.simulate(truth, psf, 300, **PERIODIC) + np.random.default_rng(0).normal(
        0, 5, truth.shape
    )
    result = ci.reconstruct(y, psf, **PERIODIC)
    errors, aperture = ci.uncertainty(result), box(truth.shape, 24, 24, 15)
    flux_error = errors.of_mean(aperture)[0] * aperture.sum()
    assert abs((result.image - truth)[0, aperture].sum()) < 3 * flux_error < 0.05 * 3e4
    assert flux_error < np.linalg.norm(errors.sigma[0, aperture])


def test_the_resolution_is_in_metres_and_improves(image):
    resolution = image[-1].resolution
    assert resolution.unit == "m" and resolution.after.shape == (1, 2)
    assert np.all(resolution.before > 0.99 * 2.355 * 1.5e-7) and np.all(resolution.before < 5e-7)
    assert np.all(resolution.after < 0.85 * resolution.before) and np.all(resolution.after > 1e-7)
    assert "nm before" in str(image[-1])


def test_errors_scale_with_the_data_and_survive_pickling(image):
    _, psf, y, result, errors = image
    scaled = ci.uncertainty(ci.reconstruct(1e-12 * y, 4 * psf, **PERIODIC))
    np.testing.assert_allclose(scaled.sigma, errors.sigma * 0.25e-12, rtol=0.02)
    assert np.array_equal(ci.uncertainty(pickle.loads(pickle.dumps(result))).sigma, errors.sigma)


@pytest.mark.parametrize(
    "options",
    [{"prior": "tv", "weight": 50}, {"prior": "wavelet"}, {"smoothing": 30}, {"max_iterations": 1}],
)
def test_other_priors_and_weights_count_their_bias(image, options):
    truth, psf, y, *_ = image
    result, done = ci.reconstruct(y, psf, **PERIODIC, **options), []
    errors = ci.uncertainty(result, done.append)
    assert_honest(result, errors, truth)
    assert "default reconstruction" in str(errors)
    assert done == sorted(done) and done[-1] == pytest.approx(1)


@pytest.mark.parametrize("noise", ["poisson", "shot-read", "gaussian"])
def test_each_noise_model(noise):
    truth, psf = cloud((1, 64, 64), 3) ** 2 / 300, gaussian(1.2)
    y = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf[None], mode="wrap"))
    result = ci.reconstruct(y, psf, noise=noise, **PERIODIC)
    assert_honest(result, errors := ci.uncertainty(result), truth)
    assert np.corrcoef(errors.sigma.ravel(), truth.ravel())[0, 1] > 0.5


def test_unmeasured_pixels_are_less_certain(image):
    truth, psf, y, _, errors = image
    hole = box(y.shape, 24, 24, 14)
    result = ci.reconstruct(np.where(hole, np.nan, y), psf, **PERIODIC)
    wider = ci.uncertainty(result)
    assert wider.sigma[0, 30, 30] > 1.5 * errors.sigma[0, 30, 30]
    assert np.mean((np.abs(result.image - truth) < 1.96 * wider.sigma)[0, hole]) > 0.7


def test_nothing_is_uncertain_outside_a_support(image):
    truth, psf, *_ = image
    stop = box(truth.shape, 12, 12, 40)
    result = ci.reconstruct(ci.simulate(truth * stop, psf, 35), psf, support=stop)
    errors = ci.uncertainty(result)
    assert not errors.sigma[0, ~stop].any() and errors.sigma[0, stop].all()
    assert errors.of_mean(box(truth.shape, 0, 0)) == 0


def test_channels_times_and_volumes_keep_their_axes():
    truth, psf = ndimage.gaussian_filter1d(cloud((2, 8, 32, 32)), 1, 1), gaussian(1, 7, 3)
    truth[1] *= 10
    y = np.array([ci.simulate(each[None], psf, 25, axes="kzyx", **PERIODIC)[0] for each in truth])
    movie = np.moveaxis(np.array([y, y * np.nan]), 1, -1)
    result = ci.reconstruct(movie, psf, axes="tzyxc", **PERIODIC)
    errors, region = ci.uncertainty(result), box((32, 32), 5, 9, 1)
    assert np.isnan(errors.sigma[1]).all() and errors.resolution.after.shape == (2, 3)
    error = result.image[0] - np.moveaxis(truth, 0, -1)
    assert np.all(np.mean(np.abs(error) < 1.96 * errors.sigma[0], (0, 1, 2)) > 0.85)
    np.testing.assert_allclose(errors.of_mean(region), errors.sigma[:, :, 5, 9], rtol=1e-4)
    (a, b), (da, db) = result.image[0, :, 5, 9].T, errors.sigma[0, :, 5, 9].T
    expected = a / b * np.hypot(da / a, db / b)
    np.testing.assert_allclose(errors.of_ratio(region, 0, 1)[0], expected, rtol=1e-4)


def test_tiles_and_regions():
    truth, psf = cloud((1, 160, 160)), gaussian(1.5)
    y = ci.simulate(truth, psf, 30, **PERIODIC)
    tiled = ci.reconstruct(y, psf, chunking=ci.Chunking(tile=64))
    assert_honest(tiled, ci.uncertainty(tiled), truth)
    part = ci.reconstruct(y, psf, chunking=ci.Chunking(region=np.s_[40:100, 30:80]))
    assert_honest(part, ci.uncertainty(part), truth[:, 40:100, 30:80])
    with pytest.raises(ci.ConvinvError, match="whole result"):
        ci.uncertainty(next(iter(tiled.parts.values())))


@pytest.mark.parametrize(
    "y", [np.ones((8, 8)), np.zeros((20, 20)), np.eye(3), np.arange(9.0)[None]]
)
def test_degenerate_images(y):
    errors = ci.uncertainty(ci.reconstruct(y, np.ones((1, 3)) / 3))
    assert np.isfinite(errors.sigma).all() and str(errors)


def test_a_fitted_psf_brings_its_errors_through_files(tmp_path):
    radius = np.hypot(*np.mgrid[-8:9, -8:9])
    actual, believed = (np.clip(r - radius, 0, 1) for r in (4.5, 5.5))
    y = ci.simulate(cloud((1, 96, 96)), actual / actual.sum(), 45, **PERIODIC)
    fit = ci.fit_psf(y, believed / believed.sum(), **PERIODIC)
    ci.write_cube(tmp_path / "psf.ome.tif", fit.cube)
    exact, fitted, saved = (
        ci.uncertainty(ci.reconstruct(y, psf, **PERIODIC))
        for psf in (np.array(fit.psf), fit.psf, ci.read_psf(tmp_path / "psf.ome.tif"))
    )
    assert "taken as exact" in str(exact) and "fitted PSF" in str(fitted)
    assert np.all(fitted.sigma > exact.sigma)
    np.testing.assert_allclose(saved.sigma, fitted.sigma, rtol=1e-3)


def test_refusals_name_the_cure(image):
    _, psf, y, result, errors = image
    baseline = ci.richardson_lucy(y, psf, iterations=2)
    with pytest.raises(StopIteration) as end:
        while True:
            next(baseline)
    for attempt, cure in [
        (lambda: ci.uncertainty(result.image), "give the Result"),
        (lambda: ci.uncertainty(end.value.value), "Richardson-Lucy"),
        (lambda: errors.of_mean(np.ones((3, 3), bool)), r"\(64, 64\)"),
        (lambda: errors.of_mean(y[0]), "boolean mask"),
        (lambda: errors.of_mean(y[0] < 0), "empty"),
        (lambda: errors.of_ratio(y[0] > 0, 0, 1), "no bands"),
    ]:
        with pytest.raises(ci.ConvinvError, match=cure):
            attempt()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("ending", [each[0] for each in SAVE_FORMATS.values()] + [".nc"])
def test_every_format_keeps_the_errors_and_opens_as_before(cube, tmp_path, ending):
    *_, result, errors = cube
    path, saved = tmp_path / f"x{ending}", replace(ci.result_cube(result), wavelengths_nm=[1, 2, 4])
    ci.write_cube(path, saved, uncertainty=errors)
    assert np.array_equal(ci.read_cube(path).data, result.image)
    assert np.array_equal(ci.read_sigma(path).data, errors.sigma)
    if ending != ".npy":
        assert "taken as exact" in ci.read_cube(path).metadata["uncertainty"]["notes"][0]
        ci.write_cube(path, replace(ci.read_cube(path), data=2 * result.image))
        with pytest.raises(ci.ConvinvError, match="without an uncertainty"):
            ci.read_sigma(path)


def test_other_programs_find_the_errors(image, tmp_path):
    *_, result, errors = image
    for name in ("x.fits", "x.h5"):
        ci.write_cube(tmp_path / name, result, uncertainty=errors)
    ccd = CCDData.read(tmp_path / "x.fits", unit="adu", hdu_uncertainty="ERR")
    assert ccd.uncertainty.uncertainty_type == "std"
    assert np.array_equal(ccd.uncertainty.array, errors.sigma)
    with h5py.File(tmp_path / "x.h5") as file:
        assert np.array_equal(file[file["cube"].attrs["ancillary_variables"]], errors.sigma)
    (tmp_path / "y_sigma.ome.tif").write_text("mine")
    with pytest.raises(ci.ConvinvError, match="exists"):
        ci.write_cube(tmp_path / "y.ome.tif", result, overwrite=False, uncertainty=errors)
    with pytest.raises(ci.ConvinvError, match="that of this result"):
        ci.write_cube(tmp_path / "z.fits", result, uncertainty=np.ones(3))


def test_the_command_and_the_report(cube, tmp_path, monkeypatch, capsys):
    _, psf, y, result, errors = cube
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", y), np.save("psf.npy", psf)
    words = "reconstruct y.npy --psf psf.npy --boundary periodic --uncertainty -o x.fits"
    assert main(words.split()) == 0 and "Resolution" in capsys.readouterr().out
    np.testing.assert_allclose(fits.getdata("x.fits", "ERR"), errors.sigma, rtol=1e-3)
    write_report("r.html", result, ci.Cube(y), uncertainty=errors)
    page = (tmp_path / "r.html").read_text()
    assert page.count("<svg") == 2 and "taken as exact" in page and "Standard error, band 2" in page
