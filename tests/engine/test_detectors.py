"""What real detectors do: edges, bad pixels, dark levels, uneven noise and measured PSFs."""

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.model.constraints import levelling_offsets, undetermined_means
from napari_convinv.preprocess.noise_level import noise_levels
from napari_convinv.preprocess.psf import prepare_psf

QUICK = {"prior": "tv", "weight": 0.003, "max_iterations": 40}


def gaussian(width, size=15):
    return ndimage.gaussian_filter(np.pad([[1.0]], size // 2), width)


def test_the_open_boundary_explains_light_from_outside(make_case):
    wide, window = make_case((64, 64)), np.s_[:, 12:52, 12:52]
    truth, y = wide.truth[window], wide.y[window]
    periodic = ci.psnr(truth, ci.reconstruct(y, wide.psf, boundary="periodic").image)
    assert ci.psnr(truth, ci.reconstruct(y, wide.psf).image) > max(periodic + 3, 25)


@pytest.mark.parametrize("size", [(4, 4), (5, 6), (40, 41)])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_the_psfs_origin_causes_no_shift(case, size, boundary):
    psf = np.zeros(size)
    psf[size[0] // 2, size[1] // 2] = 1
    result = ci.reconstruct(case.truth[0], psf, prior="tv", weight=1e-5, boundary=boundary)
    np.testing.assert_allclose(result.image[0], case.truth[0], atol=5e-3)


def test_every_way_of_marking_bad_pixels_leaves_them_out(case, rng):
    bad = rng.random(case.y.shape) < 0.05
    expected = ci.reconstruct(np.where(bad, np.nan, case.y), case.psf, **QUICK).image
    spoilt = np.where(bad, 50, case.y)
    for y, options in (
        (spoilt, {"dead_pixels": bad}),
        (spoilt, {"saturation": 50}),
        (np.ma.masked_array(spoilt, bad), {}),
        (np.where(bad, np.inf, case.y), {}),
    ):
        np.testing.assert_array_equal(
            ci.reconstruct(y, case.psf, **QUICK, **options).image, expected
        )
    whole = ci.reconstruct(case.y, case.psf, **QUICK).image
    assert ci.psnr(case.truth, expected) > ci.psnr(case.truth, whole) - 1


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_spikes_are_announced_then_left_out_on_request(case, noise):
    y = ci.simulate(case.truth + 1, case.psf, 40, boundary="periodic", noise=noise, photons=1e4)
    spots, options = ([0, 0, 1, 2], [9, 10, 20, 31], [7, 9, 30, 12]), QUICK | {"noise": noise}
    spoilt, holed = y.copy(), y.copy()
    spoilt[spots], holed[spots] = [20, 12, 0, 15], np.nan
    warned = ci.reconstruct(spoilt, case.psf, **options).warnings[0]
    assert "pixels, sharper" in warned and "remove_spikes" in warned
    cured = ci.reconstruct(spoilt, case.psf, remove_spikes=True, **options)
    assert cured.warnings[0].startswith("4 pixels, sharper")
    np.testing.assert_array_equal(cured.image, ci.reconstruct(holed, case.psf, **options).image)


def test_photon_counts_that_are_all_spikes_are_refused():
    with pytest.raises(ci.ConvinvError, match="turn remove_spikes off"):
        ci.reconstruct(
            np.pad([[1.0]], 9), gaussian(2), noise="poisson", gain=0.01, remove_spikes=True
        )


@pytest.mark.parametrize("psf", [np.ones((1, 1)), np.eye(2), gaussian(0.4), gaussian(1.5)])
def test_stars_are_not_spikes(psf, rng):
    sky = (rng.random((64, 64)) < 0.01) * rng.random((64, 64))
    result = ci.reconstruct(ci.simulate(sky, psf, 50), psf, **QUICK | {"max_iterations": 1})
    assert not any("lone" in warning for warning in result.warnings)


def test_light_below_zero_is_announced(case):
    def warned(y, **options):
        result = ci.reconstruct(y, case.psf, **QUICK | {"max_iterations": 1}, **options)
        return any("turn nonnegative off" in warning for warning in result.warnings)

    assert warned(case.y, dark=0.5)
    assert not warned(case.y) and not warned(case.y - 0.5, nonnegative=False)


def test_a_full_integer_pixel_counts_as_saturated(case):
    counts = np.clip(case.y * 130 + 10, 0, 255).astype(np.uint8)
    result = ci.reconstruct(counts, case.psf, **QUICK)
    expected = ci.reconstruct(np.where(counts == 255, np.nan, counts), case.psf, **QUICK)
    np.testing.assert_array_equal(result.image, expected.image)
    assert any("saturated" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", [(), (3, 1, 1), (40, 48), (3, 40, 48)])
def test_dark_levels_and_frames_are_subtracted(case, rng, shape):
    dark = 30 + rng.random(shape)
    result = ci.reconstruct(case.y + dark, case.psf, dark=dark, **QUICK)
    np.testing.assert_allclose(
        result.image, ci.reconstruct(case.y, case.psf, **QUICK).image, atol=1e-4
    )


def test_noise_is_estimated_for_each_measurement(make_case, rng):
    clean, sigma = make_case((96, 96), snr_db=None), np.array([0.01, 0.01, 0.3])
    y = clean.y + sigma[:, None, None] * rng.standard_normal(clean.y.shape)
    holed = np.where(rng.random(y.shape) < 0.05, np.nan, y)
    np.testing.assert_allclose(noise_levels(holed), sigma, rtol=0.15)
    found, flat = (
        ci.reconstruct(y, clean.psf, boundary="periodic", noise_sigma=level)
        for level in ("auto", float(np.sqrt(np.mean(sigma**2))))
    )
    np.testing.assert_allclose(found.noise_sigma, sigma, rtol=0.1)
    assert any("noise level differs" in warning for warning in found.warnings)
    assert ci.psnr(clean.truth, found.image) > ci.psnr(clean.truth, flat.image) + 1


def test_a_wrong_psf_raises_the_noise_level(make_case):
    truth = make_case((64, 64), bands=1).truth
    psf, wrong = (np.array([gaussian(width) for width in pair]) for pair in ((1, 2), (1, 2.6)))
    y = ci.simulate(truth, psf, 55, boundary="periodic")
    right, off = (
        ci.reconstruct(y, bank, boundary="periodic", max_iterations=1) for bank in (psf, wrong)
    )
    assert right.noise_sigma[0] == pytest.approx(y.std() / 10**2.75, rel=0.2)
    assert off.noise_sigma[0] > 5 * right.noise_sigma[0]


@pytest.mark.parametrize("missing", [0, 0.03])
def test_smoothed_noise_in_a_single_image_is_found(make_case, rng, missing):
    truth, psf = make_case((96, 112), bands=1).truth, np.ones((5, 6)) / 30
    white = 0.01 * rng.standard_normal(truth.shape)
    clean = np.where(rng.random(truth.shape) < missing, np.nan, ci.simulate(truth, psf, None))
    smoothed = clean + 2 * ndimage.gaussian_filter(white, (0, 0.7, 0.7))
    options = {"max_iterations": 30}
    found = ci.reconstruct(smoothed, psf, **options)
    finest = ci.reconstruct(smoothed, psf, noise_sigma=noise_levels(smoothed)[0], **options)
    assert 0.01 < found.noise_sigma[0] < 0.03
    assert ci.psnr(truth, found.image) > ci.psnr(truth, finest.image) + 5
    plain = ci.reconstruct(clean + white, psf, max_iterations=1)
    assert plain.noise_sigma[0] == pytest.approx(0.01, rel=0.1)


def test_undetermined_means_are_announced_until_they_are_fixed(case):
    def warned(psf=case.psf, **options):
        result = ci.reconstruct(case.y, psf, **QUICK | {"max_iterations": 1}, **options)
        return any("band_means" in text and "support" in text for text in result.warnings)

    assert warned()
    assert not warned(band_means=[0.2, 0.2, 0.2])
    assert not warned(support=np.pad(np.ones((30, 38)), 5))
    assert not warned(case.psf * (1 + np.eye(3))[:, :, None, None])


def test_a_field_stop_recovers_the_means(make_case):
    case = make_case((32, 32), correlated=False)
    truth = np.pad(case.truth + np.array([0.6, 0.1, 0.3])[:, None, None], ((0, 0), (8, 8), (8, 8)))
    y = ci.simulate(truth, case.psf, 40)
    image = ci.reconstruct(y, case.psf, support=truth[0] > 0).image
    np.testing.assert_allclose(image.mean((1, 2)), truth.mean((1, 2)), atol=0.01)


def test_a_psf_stack_is_read_as_whichever_fits(case):
    stack, options = case.psf[0], QUICK | {"max_iterations": 3}
    for y, bank in ((case.y, stack[:, None]), (case.y[0], stack[None])):
        expected = ci.reconstruct(y, bank, **options).image
        np.testing.assert_array_equal(ci.reconstruct(y, stack, **options).image, expected)


def test_modelling_blur_that_varies_beats_its_average(make_case):
    truth = make_case((48, 64), bands=1).truth
    grid = np.array([[gaussian(0.6), gaussian(2.5)], [gaussian(1.2), gaussian(2)]])[
        :, :, None, None
    ]
    y = ci.simulate(truth, grid, 40)
    varying, uniform = (ci.reconstruct(y, psf).image for psf in (grid, grid.mean((0, 1))))
    assert ci.psnr(truth, varying) > ci.psnr(truth, uniform) + 3


def test_a_measured_psf_is_flagged_then_cured_on_request(case):
    clean = gaussian(1.2, 31)
    y = ci.simulate(case.truth[0], clean)
    measured = 4000 * np.roll(clean, (5, -6), (0, 1)) + 34
    warnings = " ".join(ci.reconstruct(y, measured, **QUICK).warnings)
    assert all(cure in warnings for cure in ("psf_background", "psf_recentre", "psf_normalise"))
    cures = {"psf_background": "auto", "psf_recentre": True, "psf_normalise": True}
    cured = ci.reconstruct(y, measured, **QUICK, **cures)
    assert cured.warnings == []
    np.testing.assert_allclose(cured.image, ci.reconstruct(y, clean, **QUICK).image, atol=1e-3)


@pytest.mark.parametrize("size", [40, 41])
def test_resampling_and_cropping_keep_the_origin(size):
    fine = gaussian(4, 41)[:size, :size]
    coarse = prepare_psf(fine, pixel_ratio=0.5)
    assert coarse.sum() == pytest.approx(fine.sum())
    for crop in (14, 15):
        cropped = prepare_psf(coarse, crop=crop)
        np.testing.assert_allclose(cropped, gaussian(2, 21)[3 : 3 + crop, 3 : 3 + crop], atol=2e-3)


@pytest.mark.parametrize("prior", ["tv", "auto"])
def test_loose_means_are_levelled_at_no_cost(make_case, prior):
    """Each band is 0.1 at its darkest, so non-negativity alone would leave the means adrift."""
    case = make_case((48, 48), correlated=False)
    truth = case.truth * np.array([1, 0.2, 0.5])[:, None, None] + 0.1
    y, options = ci.simulate(truth, case.psf, 50, boundary="periodic"), {"boundary": "periodic"}
    image = ci.reconstruct(y, case.psf, prior=prior, **options).image
    np.testing.assert_allclose(image.mean((1, 2)), truth.mean((1, 2)), atol=0.03)
    np.testing.assert_allclose(image.min((1, 2)), image.min(), atol=1e-6)
    assert np.std(ci.simulate(image, case.psf, None, **options) - y) < 2 * y.std() / 10**2.5


def test_levelling_is_unseen_and_stays_non_negative(rng):
    for frames in (1, 2, 3) * 20:
        sums, darkest = rng.random((frames, 4)), rng.random(4) ** 3
        shifts = levelling_offsets(darkest, undetermined_means(sums, 1e-6))
        np.testing.assert_allclose(sums @ shifts, 0, atol=1e-12)
        assert (darkest + shifts).min() > -1e-12
        assert np.linalg.norm(darkest + shifts) < np.linalg.norm(darkest)
