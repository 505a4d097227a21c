"""Coded imagers, from Python, the command and batches."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.analysis.report import write_report
from napari_convinv.cli import main
from napari_convinv.optics import Design, dispersion_psf, filter_array, random_aperture
from napari_convinv.samples import make_sample
from napari_convinv.samples.garden import garden

NM, SIDE = np.arange(510.0, 661, 30), 48
WIDE = garden(NM, SIDE + 16)
TRUTH = WIDE[:, 8:-8, 8:-8] / WIDE.max()
SIEVE = Design(wavelengths_nm=tuple(NM), distances_m="even", plane_count=3, rows=33, cols=33).bank()
SPOT = ndimage.gaussian_filter(np.pad([[1.0]], 4), 0.9)
APERTURE, SHEAR = random_aperture((SIDE, SIDE)), dispersion_psf(NM, 2)
IMAGERS = {
    "cassi": (SHEAR, {"scene_mask": APERTURE}),
    "fractional cassi": (dispersion_psf(NM, -1.5), {"scene_mask": APERTURE}),
    "coded sieve": (SIEVE, {"scene_mask": APERTURE}),
    "filter array": (SPOT, {"detector_mask": filter_array(6, (SIDE, SIDE), 2)}),
}
CURVES = "wavelength_nm,Red,Green,Blue\n500,0,0.3,1\n580,0.3,1,0.1\n660,1,0.1,0\n"


def noise_of(y, psf, **options):
    return np.std(y - ci.simulate(TRUTH, psf, None, **options))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "camera.csv").write_text(CURVES)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("name", IMAGERS)
def test_everything_automatic_works(name, boundary):
    """The scene is small and mostly edges, so the estimates are rougher than in the benchmarks."""
    psf, masks = IMAGERS[name]
    y = ci.simulate(TRUTH, psf, 25, boundary=boundary, **masks)
    run = ci.Reconstruction(y, psf, ci.make_settings(boundary=boundary, **masks))
    *_, last = run.states()
    result = run.result()
    assert result.image.shape == TRUTH.shape and run.residual().shape == y.shape
    assert result.stop_reason == "converged" and result.verdict.trusted and not result.warnings
    rival = ci.reconstruct(y, psf, prior="tv", boundary=boundary, **masks).image
    assert ci.psnr(TRUTH, result.image) > ci.psnr(TRUTH, rival) + 2
    assert np.array_equal(last.image, result.image)
    assert 0.6 < result.noise_sigma[0] / noise_of(y, psf, boundary=boundary, **masks) < 2.5
    assert np.mean(np.abs(result.image - TRUTH) < 1.96 * ci.uncertainty(result).sigma) > 0.7


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "tv"},
        {"prior": "spectral-tv", "weight": 0.02},
        {"prior": "wavelet", "weight": 0.02},
        {"prior": "smooth"},
        {"weight": 0.02},
        {"noise": "poisson"},
        {"noise": "poisson", "prior": "tv", "weight": 0.03},
        {"noise": "shot-read"},
        {"noise_sigma": 0.03, "precision": "float64"},
        {"band_means": TRUTH.mean((1, 2))},
        {"support": np.ones((SIDE, SIDE)), "initial_image": TRUTH},
    ],
    ids=str,
)
def test_other_settings_solve_and_resume(options):
    y = ci.simulate(TRUTH, SHEAR, noise="poisson", photons=1000, scene_mask=APERTURE)
    settings = ci.make_settings(scene_mask=APERTURE, max_iterations=20, tolerance=0, **options)
    whole, run = ci.reconstruct(y, SHEAR, settings), ci.Reconstruction(y, SHEAR, settings)
    assert ci.psnr(TRUTH, whole.image) > 16
    next(state for state in run.states() if state.iteration == 12)
    resumed = ci.Reconstruction(y, SHEAR, settings, run.snapshot())
    *_, last = resumed.states()
    np.testing.assert_allclose(last.image, whole.image, atol=2e-3)


def test_a_masked_fit_resumes():
    y = ci.simulate(TRUTH, SIEVE, scene_mask=APERTURE)
    settings = ci.make_settings(scene_mask=APERTURE, max_iterations=8)
    run = ci.Reconstruction(y, SIEVE, settings)
    next(state for state in run.states() if state.iteration == 4)
    *_, last = ci.Reconstruction(y, SIEVE, settings, run.snapshot()).states()
    np.testing.assert_allclose(last.image, ci.reconstruct(y, SIEVE, settings).image, atol=1e-4)


def test_shot_noise_is_found_and_the_result_scales_with_the_data():
    y = ci.simulate(TRUTH, SHEAR, noise="poisson", photons=30, scene_mask=APERTURE)
    result = ci.reconstruct(y, SHEAR, scene_mask=APERTURE)
    assert result.choices.noise.gain == pytest.approx(y.mean() / 30, rel=0.5)
    scaled = ci.reconstruct(1e6 * y, SHEAR, scene_mask=255 * APERTURE)
    np.testing.assert_allclose(scaled.image * 255e-6, result.image, atol=0.01)


def test_response_curves_give_a_mosaic_or_broad_channels(tmp_path):
    curves = np.array(
        [np.interp(NM, [500, 580, 660], c) for c in ([0, 0.3, 1], [0.3, 1, 0.1], [1, 0.1, 0])]
    )
    blurred = ci.contributions(TRUTH, SIEVE)
    colours = np.einsum("cs,ksij->kcij", curves, blurred)
    broad = ci.simulate(TRUTH, SIEVE, None, response_curves="camera.csv")
    np.testing.assert_allclose(broad, colours.reshape(9, SIDE, SIDE), atol=1e-6)
    (tmp_path / "bayer.csv").write_text(
        CURVES.replace(",", ";").replace(".", ",") + "pattern;R;G\npattern;G;B"
    )
    for options in ({"filter_pattern": "RGGB"}, {"filter_pattern": "Red g / G blue"}, {}):
        file = "camera.csv" if options else "bayer.csv"
        raw = ci.simulate(TRUTH, SIEVE, None, response_curves=file, **options)
        for (row, col), colour in np.ndenumerate([[0, 1], [1, 2]]):
            np.testing.assert_allclose(
                raw[:, row::2, col::2], colours[:, colour, row::2, col::2], atol=1e-6
            )
    assert ci.psnr(TRUTH, ci.reconstruct(raw, SIEVE, response_curves="bayer.csv").image) > 24
    quick = {"response_curves": "camera.csv", "max_iterations": 3}
    expected = ci.reconstruct(broad, SIEVE, **quick).image
    for frames in (colours, np.moveaxis(colours, 1, -1)):
        result = ci.reconstruct(frames, SIEVE, **quick)
        np.testing.assert_allclose(result.image, expected, atol=1e-3)


def test_dithered_frames_are_registered_and_keep_their_sky():
    scene = garden([550], 144)
    shifts = np.random.default_rng(0).uniform(-1, 1, (8, 2))
    moved = ci.Calibration(shifts - shifts.mean(0))
    y = ci.simulate(scene, SPOT, 35, upsample=2, calibration=moved)[:, 4:-4, 4:-4]
    truth = scene[:, 8:-8, 8:-8]
    given, fitted = (
        ci.reconstruct(y, SPOT, upsample=2, calibrate=each) for each in (moved, "auto")
    )
    zoomed = ndimage.zoom(y.mean(0), 2, grid_mode=True, mode="nearest")[None]
    assert np.abs(fitted.calibration.shifts_px - moved.shifts_px).max() < 0.1
    assert min(ci.psnr(truth, each.image) for each in (given, fitted)) > ci.psnr(truth, zoomed) + 5

    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10, "CRVAL2": 20, "BUNIT": "Jy"}
    sky |= {"CRPIX1": 7, "CRPIX2": 9, "CDELT1": -1e-4, "CDELT2": 1e-4}
    fits.writeto("y.fits", y, fits.Header(sky))
    like = replace(ci.read_cube("y.fits"), pixel_size_m=1e-5)
    cube = ci.result_cube(given, like)
    assert cube.pixel_size_m == pytest.approx(5e-6) and "unit" not in cube.header
    with pytest.warns(UserWarning, match="divided by 4"):
        ci.write_cube("x.fits", cube)
    before, after = (WCS(fits.getheader(name)).celestial for name in ("y.fits", "x.fits"))
    np.testing.assert_allclose(
        after.all_pix2world(10.5, 20.5, 0), before.all_pix2world(5, 10, 0), rtol=1e-12
    )
    write_report("r.html", given, like, uncertainty=ci.uncertainty(given))


@pytest.mark.parametrize("psf", [SHEAR, SIEVE])
def test_a_flipped_mask_is_noticed(psf):
    y = ci.simulate(TRUTH, psf, scene_mask=APERTURE)
    result = ci.reconstruct(y, psf, scene_mask=APERTURE[::-1], max_iterations=2)
    assert not result.verdict.trusted and "scene_mask predicts" in result.verdict.sentence


def test_hot_pixels_are_left_out_on_request():
    y = ci.simulate(TRUTH, SHEAR, scene_mask=APERTURE)
    y[0, 5::9, 7::11] = y.max() * np.random.default_rng(0).uniform(3, 6, (5, 5))
    kept, removed = (
        ci.reconstruct(y, SHEAR, scene_mask=APERTURE, remove_spikes=x) for x in (False, True)
    )
    assert ci.psnr(TRUTH, removed.image) > max(ci.psnr(TRUTH, kept.image) + 3, 20)


def test_a_movie_shares_its_estimates():
    y = ci.simulate(TRUTH, SHEAR, scene_mask=APERTURE)
    result = ci.reconstruct(np.array([y, y]), SHEAR, scene_mask=APERTURE, axes="tkyx")
    assert result.image.shape == (2, *TRUTH.shape) and ci.psnr(TRUTH, result.image[1]) > 21
    assert len({part.weight for part in result.parts.values()}) == 1


def test_the_command_saved_settings_and_batches(tmp_path):
    ci.write_cube("scene.ome.tif", ci.Cube(TRUTH, NM))
    ci.write_cube("mask.tif", APERTURE)
    (tmp_path / "in").mkdir()
    for line in (
        "psf --model dispersion --dispersion-px 2 --wavelengths-nm 510:30:660 -o psf.npz",
        "simulate scene.ome.tif --psf psf.npz --scene-mask mask.tif -o in/y.ome.tif",
        "reconstruct in/y.ome.tif --psf psf.npz --scene-mask mask.tif -o x.h5",
        "batch in --psf psf.npz --settings x.h5 -o out",
    ):
        assert main([*line.split(), *["-q"] * ("simulate" not in line)]) == 0
    single, batched = ci.read_cube("x.h5"), ci.read_cube("out/y.ome.tif")
    assert ci.psnr(TRUTH, single.data) > 21 and np.array_equal(single.wavelengths_nm, NM)
    np.testing.assert_allclose(batched.data, single.data, atol=1e-4)
    assert np.array_equal(ci.load_settings("x.h5").scene_mask, APERTURE)


def test_memory_is_estimated_first():
    settings = ci.make_settings(upsample=16)
    assert ci.estimate((4, 512, 512), SPOT, settings).memory_bytes > 5e9
    with pytest.raises(ci.ConvinvError, match="GB of memory"):
        ci.reconstruct(np.broadcast_to(np.float32(1), (4, 8000, 8000)), SPOT, settings)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"scene_mask": np.ones((49, 48))}, r"shape \(49, 48\).*\(1, 6, 48, 58\)"),
        ({"scene_mask": np.ones((5, 48, 48))}, r"\(1, 6, 48, 58\)"),
        ({"detector_mask": np.ones((48, 48))}, r"detector_mask has the shape.*\(1, 6, 48, 58\)"),
        ({"scene_mask": APERTURE - 0.5}, r"negative.*\(1, 6, 48, 58\)"),
        ({"scene_mask": 0 * APERTURE}, r"all zero.*\(1, 6, 48, 58\)"),
        ({"scene_mask": APERTURE * np.nan}, "NaN"),
        ({"upsample": 0}, "at least 1"),
        ({"filter_pattern": "RGGB"}, "give response_curves"),
        ({"response_curves": "camera.csv", "filter_pattern": "RGGW"}, "Red, Green, Blue"),
        ({"response_curves": "camera.csv"}, "are for 3 measurements"),
        ({"response_curves": "none.csv"}, "Cannot read"),
        ({"background": 3}, "as dark"),
        ({"axes": "zyx"}, "volume"),
        ({"chunking": ci.Chunking(tile=16)}, "solved whole"),
        ({"calibrate": ci.Calibration([(0, 0)], zooms=1.1)}, "scaled or rotated"),
    ],
)
def test_refusals_name_the_cure(options, cure):
    with pytest.raises(ci.ConvinvError, match=cure):
        ci.reconstruct(np.ones((1, 48, 58)), SHEAR, **{"scene_mask": APERTURE} | options)


def test_what_cannot_take_masks_says_so():
    sample = make_sample("cassi", 32)
    arguments, masks = (sample.measurements, sample.psf), {"scene_mask": sample.scene_mask}
    with pytest.raises(ci.ConvinvError, match="Richardson-Lucy takes no masks"):
        next(ci.richardson_lucy(*arguments, **masks))
    with pytest.raises(ci.ConvinvError, match="cannot be fitted through masks"):
        ci.fit_psf(*arguments, **masks)


@pytest.mark.parametrize("y", [np.zeros((1, 48, 58)), np.ones((1, 48, 58)), np.ones((1, 4, 14))])
def test_blank_and_tiny_frames(y):
    result = ci.reconstruct(y, SHEAR, scene_mask=APERTURE[: y.shape[1], : y.shape[2] - 10])
    assert np.isfinite(result.image).all() and np.isfinite(ci.uncertainty(result).sigma).all()
