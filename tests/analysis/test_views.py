import dask.array as da
import numpy as np
import pytest
from scipy import signal
from skimage.color import rgb2hsv
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from napari_convinv import ConvinvError, Cube, analysis, scores
from napari_convinv.analysis.colour import observer

NM = np.arange(400, 701, 10.0)
CUBE = np.random.default_rng(0).random((5, 20, 24))


def test_the_observer_is_near_the_cie_table():
    table = [
        [0.3362, 0.0049, 0.4334, 1.0622],
        [0.038, 0.323, 0.995, 0.631],
        [1.7721, 0.272, 0.0087, 0.0008],
    ]
    np.testing.assert_allclose(observer(np.array([450, 500, 550, 600])), table, atol=0.02)


def test_true_colour_of_white_red_green_and_blue():
    spectra = [np.ones(len(NM)), NM > 600, abs(NM - 535) < 30, NM < 480]
    cube = np.array(spectra, float).T[:, None]
    rgb = analysis.colour_view(Cube(cube, NM))
    np.testing.assert_allclose(rgb[0, 0], 1, atol=0.01)
    np.testing.assert_allclose(
        np.cos(2 * np.pi * (rgb2hsv(rgb)[0, 1:, 0] - [0, 1 / 3, 2 / 3])), 1, atol=0.1
    )
    order = np.random.default_rng(0).permutation(len(NM))
    np.testing.assert_allclose(analysis.true_colour(1e-6 * cube[order], NM[order]), rgb, atol=1e-5)


@pytest.mark.parametrize("nm", [None, [33.3, 33.4, 33.5]])
def test_other_cubes_get_false_colour_with_the_longest_band_red(nm):
    np.testing.assert_allclose(analysis.colour_view(np.eye(3)[:, None], nm)[0], np.eye(3)[::-1])
    with pytest.raises(ConvinvError, match="false colour"):
        analysis.true_colour(CUBE[:3], nm)


@pytest.mark.parametrize("cube", [np.zeros((4, 3, 3)), np.full((1, 3, 3), np.nan), CUBE[0], -CUBE])
def test_colour_is_finite_for_any_cube(cube):
    rgb = analysis.colour_view(cube)
    assert rgb.shape == (*cube.shape[-2:], 3)
    assert np.all((rgb >= 0) & (rgb <= 1))


def test_montage_holds_each_band_in_reading_order():
    picture = analysis.montage(da.from_array(CUBE))
    cells = picture.reshape(2, 22, 3, 26).swapaxes(1, 2).reshape(6, 22, 26)
    np.testing.assert_allclose(cells[:5, 1:-1, 1:-1], CUBE, rtol=1e-6)
    assert np.isnan(cells[5]).all()


def test_a_large_montage_is_binned():
    picture = analysis.montage(np.ones((4, 6, 5000), np.uint8))
    assert picture.shape[1] <= 4096
    assert np.nanmin(picture) == np.nanmax(picture) == 1


def test_mosaics_have_a_row_for_each_measurement():
    bank = np.random.default_rng(1).random((2, 5, 3, 3))
    logs = analysis.psf_mosaic(bank).reshape(2, 5, 5, 5)[1, 1:-1, 3, 1:-1]
    np.testing.assert_allclose(10**logs, bank[1, 3] / bank.max(), rtol=1e-5)
    cells = analysis.contribution_mosaic(CUBE, bank).reshape(2, 22, 6, 26)[1, 1:-1, :, 1:-1]
    shares = [signal.convolve(band, psf, "same") for band, psf in zip(CUBE, bank[1], strict=True)]
    np.testing.assert_allclose(cells.swapaxes(0, 1), [*shares, np.mean(shares, 0)], rtol=1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, Cube])
def test_spectra_of_points_and_regions(wrap):
    cube, mask = wrap(CUBE), CUBE[0] > 0.9
    np.testing.assert_array_equal(analysis.spectrum_at(cube, 2.6, -0.4), CUBE[:, 3, 0])
    assert np.isnan(analysis.spectrum_at(cube, 19.5, 3)).all()
    np.testing.assert_allclose(analysis.region_spectrum(cube, mask), CUBE[:, mask].mean(1))
    assert np.isnan(analysis.region_spectrum(cube, mask & False)).all()


def test_maps_and_scores_match_plain_formulas():
    estimate = CUBE + np.random.default_rng(2).normal(0, 0.1, CUBE.shape)
    table = analysis.score_table(CUBE, estimate)
    assert {name: column[0] for name, column in table.items()} == pytest.approx(
        scores(CUBE, estimate)
    )
    pair, peak = (CUBE[3], estimate[3]), {"data_range": CUBE.max()}
    window = {"gaussian_weights": True, "use_sample_covariance": False}
    assert table["psnr"][4] == pytest.approx(peak_signal_noise_ratio(*pair, **peak))
    assert table["ssim"][4] == pytest.approx(structural_similarity(*pair, **peak, **window))
    assert analysis.angle_map([[[1]], [[0]]], [[[2]], [[2]]]) == pytest.approx(45)
    assert analysis.difference_map(np.uint8([[1]]), np.uint8([[3]])) == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: analysis.difference_map(CUBE, CUBE[:1]), "same shape"),
        (lambda: analysis.colour_view(CUBE, NM), "one for each band"),
        (lambda: analysis.montage(CUBE[None]), "dimensions"),
        (lambda: analysis.montage(da.from_array(1j * CUBE)), "complex"),
        (lambda: analysis.region_spectrum(CUBE, [[True]]), "mask"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(ConvinvError, match=cause):
        call()
