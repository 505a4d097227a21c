"""`fit_psf` from each kind of start, the verdict's test of the PSF, and the command."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.io.design_file import load_design, save_design
from napari_convinv.optics import Design

SIEVE = Design(wavelengths_nm=(540, 548, 556, 564, 572, 580), rows=64, cols=64)
WAVES = (0, 0.05, -0.04, 0.03, 0.02, -0.03, 0.02, 0.04)
OFFSETS = tuple(1e-4 * np.array([2, -1, 1, -2, 1, -1]))
ABERRATED = replace(SIEVE, zernike_waves=WAVES, plane_offsets_m=OFFSETS)


def disc(down, across=None):
    rows, cols = np.mgrid[-8:9, -8:9]
    psf = np.clip(down * (1 - np.hypot(rows / down, cols / (across or down))) + 0.5, 0, 1)
    return psf / psf.sum()


def scales(fit):
    return [each.value for each in fit.parameters.values()]


def codes(result):
    return [each.code for each in result.diagnostics]


@pytest.fixture(scope="module")
def photo(leaves, seen):
    return seen(leaves(0), disc(4))


@pytest.fixture(scope="module")
def colours(leaves):
    tilt = np.linspace(-0.4, 0.4, 6)[:, None, None]
    return lambda side: leaves(1, side) + tilt * (leaves(2, side) - 120) + 40


@pytest.mark.parametrize("radius", [2.8, 5.6])
def test_a_wrong_width_is_found_noticed_and_mended(photo, leaves, radius):
    fit, result = ci.fit_psf(photo, disc(radius)), ci.reconstruct(photo, disc(radius))
    assert scales(fit) == pytest.approx([4 / radius] * 2, rel=0.04) and fit.psf.ndim == 2
    assert "psf-mismatch" in codes(result) and not result.verdict.trusted
    mended = ci.reconstruct(photo, disc(radius), **result.verdict.cure)
    assert mended.verdict.trusted and "no refitted PSF" in str(mended.verdict)
    images = result.image, mended.image, ci.reconstruct(photo, fit.psf).image
    before, *after = (ci.psnr(leaves(0)[None, 8:-8, 8:-8], image) for image in images)
    assert min(after) > before + 3


def test_the_right_psf_comes_back_as_it_is(photo):
    fit = ci.fit_psf(photo, start := disc(4))
    assert fit.psf is start and fit.is_determined and not fit.is_changed
    assert 0 < fit.parameters["x_scale"].standard_error < 0.05


def test_a_fix_builds_on_the_scale_that_was_set(photo):
    cure = ci.reconstruct(photo, disc(4), psf_scale=1.4).verdict.cure
    assert cure["psf_scale"] == pytest.approx((1, 1), abs=0.05)


def test_only_a_default_run_tests_the_psf(photo):
    result = ci.reconstruct(photo, disc(3), prior="tv", weight=0.05)
    assert "psf-mismatch" not in codes(result) and "was not tested" in str(result.verdict)


def test_tiles_and_movies_report_a_wrong_psf_once(photo):
    tiled = ci.reconstruct(photo, disc(2.8), chunking=ci.Chunking(tile=80, overlap=16))
    movie = ci.reconstruct([photo, photo], disc(2.8), axes="tyx")
    assert codes(tiled).count("psf-mismatch") == codes(movie).count("psf-mismatch") == 1


def test_each_axis_has_its_width(leaves, seen):
    fit = ci.fit_psf(seen(leaves(3), disc(5, 3)), disc(4))
    assert scales(fit) == pytest.approx([1.25, 0.75], rel=0.05)


def test_each_channel_has_its_width(leaves, seen):
    image = np.dstack([seen(leaves(4), disc(radius)) for radius in (3, 4, 5.5)])
    fit = ci.fit_psf(image, disc(4), axes="yxc")
    assert scales(fit)[::2] == pytest.approx([0.75, 1, 1.375], rel=0.05)
    assert ci.reconstruct(image, fit.psf, axes="yxc", max_iterations=1).image.shape == image.shape


def test_a_volume_has_its_depth(seen):
    def gaussian(*widths):
        return ndimage.gaussian_filter(np.pad([[[1.0]]], 8), widths)

    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 80, 80)), 2.5)
    stack = seen(20 + 300.0 * (field > 0), gaussian(2.6, 1.5, 1.5))
    depth, *lateral = scales(ci.fit_psf(stack, gaussian(1.4, 1.5, 1.5), axes="zyx"))
    assert depth == pytest.approx(2.6 / 1.4, rel=0.2) and lateral == pytest.approx([1, 1], abs=0.2)


def test_a_large_frame_is_fitted_where_it_has_detail(leaves, seen):
    frame = seen(np.pad(leaves(0, 256), ((500, 100), (1000, 100)), "mean"), disc(4))
    assert scales(ci.fit_psf(frame, disc(3))) == pytest.approx([4 / 3] * 2, rel=0.1)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_phase_diversity_finds_a_sieves_aberrations(colours, boundary):
    scene, actual = colours(64 if boundary == "periodic" else 192), ABERRATED.bank().data
    y = ci.simulate(scene, actual, 40, boundary="periodic")
    y = y if boundary == "periodic" else y[:, 32:-32, 32:-32]
    fit = ci.fit_psf(y, SIEVE, boundary=boundary, magnification=None)
    np.testing.assert_allclose(fit.instrument.zernike_waves, WAVES, atol=0.012)
    errors = np.subtract(fit.instrument.plane_offsets_m, OFFSETS)
    assert errors.std() < 3e-5 and abs(errors.mean()) < 3 * fit.parameters["plane_0_offset_m"][1]
    np.testing.assert_array_equal(fit.psf.data, fit.instrument.bank().data)
    wrong, right = (ci.reconstruct(y, h, boundary=boundary) for h in (SIEVE.bank().data, actual))
    assert "psf-mismatch" in codes(wrong) and "psf-mismatch" not in codes(right)


def test_independent_bands_do_not_determine_a_sieve(leaves):
    design = replace(SIEVE, wavelengths_nm=(540, 560, 580))
    actual = replace(design, zernike_waves=WAVES).bank().data
    y = ci.simulate([leaves(seed, 64) for seed in range(3)], actual, 30, boundary="periodic")
    with pytest.warns(UserWarning, match="does not determine.*pinhole"):
        fit = ci.fit_psf(y, design, boundary="periodic")
    assert fit.instrument == design and not fit.is_determined
    np.testing.assert_array_equal(fit.psf.data, design.bank().data)


def test_a_pinhole_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design = replace(SIEVE, wavelengths_nm=(540, 560, 580))
    light = 1e6 * replace(design, zernike_waves=WAVES).bank().data.sum(1)
    np.save("pinhole", np.random.default_rng(0).poisson(light))
    save_design("design.json", design)
    words = "fit-psf pinhole.npy --design design.json --point-source -o h.npz --save-design d.json"
    assert main(words.split()) == 0
    fitted = load_design("d.json")
    np.testing.assert_allclose(fitted.zernike_waves, WAVES, atol=0.003)
    np.testing.assert_allclose(ci.read_psf("h.npz").data, fitted.bank().data, atol=1e-7)
    assert f"Strehl ratio: {fitted.strehl_ratio():.2f}" in capsys.readouterr().out


def test_a_bead_stack_gives_a_microscopes_wavefront():
    start, voxel = ci.Microscope(0.8, 520, 1), (3e-7, 1.3e-7, 1.3e-7)
    actual = replace(start, zernike_waves=WAVES).psf(voxel, (15, 33, 33))
    stack = np.random.default_rng(0).poisson(3e6 * actual + 100)
    fit = ci.fit_psf(
        ci.Cube(stack, axes="zyx", voxel_size_m=voxel), start, shape=stack.shape, point_source=True
    )
    assert np.linalg.norm(fit.psf - actual) < 0.03 * np.linalg.norm(actual)
    assert fit.cube.axes == "zyx" and fit.cube.voxel_size_m == voxel


def test_a_defocused_microscope_is_found_from_a_scene(leaves, seen):
    start, voxel = ci.Microscope(0.5, 520, 1), (2e-7, 2e-7)
    actual = replace(start, zernike_waves=(0.25,)).psf(voxel, (25, 25))
    fit = ci.fit_psf(seen(5 * leaves(5, 160), actual), start, shape=(25, 25), voxel_size_m=voxel)
    assert np.linalg.norm(fit.psf - actual) < 0.15 * np.linalg.norm(actual)


def test_a_burst_needs_no_psf(leaves, seen, shake):
    scene, kernels = leaves(6, 108), np.array([shake(seed) for seed in range(4)])
    frames = np.array([seen(scene, kernel, seed) for seed, kernel in enumerate(kernels)])
    frames[1, 40:44, 50:60] = np.nan
    fit = ci.fit_psf(frames, shape=(13, 13))
    assert fit.psf.shape == (4, 1, 13, 13) and fit.psf.min() >= 0 and len(fit.parameters) == 4
    found, best = (ci.reconstruct(frames, psf).image[0] for psf in (fit.psf, kernels))
    shift = phase_cross_correlation(best, found, upsample_factor=20, normalization=None)[0]
    images = ndimage.shift(found, shift, order=5), best
    found, best = (ci.psnr(scene[None, 14:-14, 14:-14], x[None, 8:-8, 8:-8]) for x in images)
    assert found > best - 4


def test_unrelated_frames_give_no_kernels(leaves):
    with pytest.warns(UserWarning, match="no single scene"):
        fit = ci.fit_psf([leaves(seed, 64) for seed in range(3)], shape=(9, 9))
    assert np.all(fit.psf[:, 0, 4, 4] == 1)


def test_one_image_gets_a_simple_blur(photo, leaves, seen):
    fit = ci.fit_psf(photo)
    assert "defocus-disc" in fit.message and scales(fit) == pytest.approx([8], rel=0.05)
    streak = ci.fit_psf(seen(leaves(7), np.eye(9) / 9))
    assert "streak" in streak.message and scales(streak) == pytest.approx([12, np.pi / 4], rel=0.1)


def test_noise_determines_nothing():
    noise = np.random.default_rng(0).normal(100, 3, (96, 96))
    with pytest.warns(UserWarning, match="does not determine"):
        fit = ci.fit_psf(noise, start := disc(4))
    assert fit.psf is start


def test_progress_rises_and_a_fit_can_be_cancelled(photo):
    done, start = [], disc(3)
    ci.fit_psf(photo, start, callback=done.append)
    assert done == sorted(done) and len(done) > 10 and done[-1] == 1
    assert ci.fit_psf(photo, start, callback=lambda fraction: fraction > 0.1).psf is start


@pytest.mark.parametrize(
    ("image", "start", "options", "words"),
    [
        (np.ones((64, 64)), disc(3), {}, "is flat"),
        (np.full((64, 64), np.nan), None, {}, "is flat"),
        (np.eye(64), None, {"shape": (65, 9)}, "shape cannot be"),
        (np.eye(64), disc(3), {"shape": (9, 9)}, "own window"),
        (np.eye(20), disc(3), {}, "32 pixels"),
        (np.ones((3, 64, 64)), SIEVE, {}, "6 planes, and there are 3 frames"),
        (ci.Cube(np.ones((6, 64, 64)), pixel_size_m=1e-5), SIEVE, {}, "pixel_size_m"),
        (np.eye(64), ci.Microscope(), {}, "voxel_size_m"),
        (np.eye(64), None, {"point_source": True}, "psf_from_points"),
        (np.eye(64), disc(3), {"boundry": "open"}, "boundary"),
    ],
)
def test_bad_input_is_refused(image, start, options, words):
    with pytest.raises(ci.ConvinvError, match=words):
        ci.fit_psf(image, start, **options)


def gaussian(width, side=21):
    return ndimage.gaussian_filter(np.pad([[1.0]], side // 2), width, truncate=8)


def test_a_star_gives_an_arrays_widths_even_in_a_large_frame():
    frame = np.pad(1e5 * gaussian((1.5, 2.5), 41), ((700, 900), (1203, 100))) + 20
    fit = ci.fit_psf(np.random.default_rng(0).poisson(frame), gaussian(2), point_source=True)
    assert scales(fit) == pytest.approx([0.75, 1.25], rel=0.02)


def test_an_off_centre_psf_stays_where_it_is(leaves, seen):
    actual, start = (np.roll(np.pad(disc(radius), 3), (3, -2), (0, 1)) for radius in (3, 4.5))
    psf = (fit := ci.fit_psf(seen(leaves(0), actual), start)).psf
    centre = np.subtract(ndimage.center_of_mass(psf), np.array(psf.shape) // 2)
    assert scales(fit) == pytest.approx([3 / 4.5] * 2, rel=0.05)
    np.testing.assert_allclose(centre, (3, -2), atol=0.05)


@pytest.mark.parametrize("mixing", [np.ones((3, 1)), np.eye(3)])
def test_copies_of_one_frame_count_once(photo, mixing):
    fit = ci.fit_psf([photo] * 3, mixing[..., None, None] * disc(5))
    assert scales(fit) == pytest.approx([0.8, 0.8], rel=0.05) and fit.psf.shape[:2] == mixing.shape


def test_a_kept_start_is_as_it_was_prepared(photo):
    fit = ci.fit_psf(photo, 7 * disc(4), psf_normalise=True)
    assert not fit.is_changed and fit.psf.sum() == pytest.approx(1)


def test_a_speckle_psf_is_not_stretched(leaves):
    psf = (np.random.default_rng(2).random((96, 96)) > 0.98) / 184
    result = ci.reconstruct(ci.simulate(leaves(0, 96), psf, 40), psf)
    assert "psf-mismatch" not in codes(result) and not result.tested_psf


def test_a_burst_of_smooth_blurs_survives_hot_pixels(leaves, seen):
    frames = np.array([seen(leaves(0, 116), gaussian(width), 1) for width in (0.8, 2, 1.3)])
    frames[:, 40, 50] += 5000
    radii = scales(ci.fit_psf(frames, shape=(15, 15)))
    assert np.square(radii[1]) - np.square(radii[0]) == pytest.approx(2 * (4 - 0.64), rel=0.2)


def test_a_blank_channel_keeps_its_start(photo):
    with pytest.warns(UserWarning, match="Channel 1: The image is flat"):
        fit = ci.fit_psf([photo, 0 * photo], disc(5), axes="cyx")
    assert ci.psf_width(fit.psf[0])[0] < 9 < ci.psf_width(fit.psf[1])[0]


@pytest.mark.filterwarnings("ignore:The data does not determine")
@pytest.mark.parametrize("seed", range(5))
def test_detail_at_the_frames_edge_does_not_change_a_right_psf(seed):
    scene = np.sign(np.random.default_rng(seed).normal(size=(96, 96)).cumsum(0).cumsum(1))
    assert not ci.fit_psf(ci.simulate(scene, disc(3.5), 40), disc(3.5)).is_changed
