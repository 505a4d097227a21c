import numpy as np
import pytest
from skimage.metrics import structural_similarity

import napari_convinv as ci
from napari_convinv.analysis import angle_map, score_table

TRUTH = np.random.default_rng(0).random((3, 20, 24))
ESTIMATE = TRUTH + np.random.default_rng(1).normal(0, 0.1, TRUTH.shape)


def test_ssim_of_a_whole_truth_is_scikit_images():
    window = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    expected = structural_similarity(TRUTH, ESTIMATE, data_range=TRUTH.max(), **window)
    assert ci.ssim(TRUTH, ESTIMATE) == pytest.approx(expected, rel=1e-12)


def test_a_missing_band_scores_as_if_it_were_not_there():
    truth = np.concatenate([TRUTH[:2], np.full((1, 20, 24), np.nan)])
    expected = ci.scores(TRUTH[:2], ESTIMATE[:2])
    assert ci.scores(truth, ESTIMATE) == pytest.approx(expected)
    for name, (overall, *bands) in score_table(truth, ESTIMATE).items():
        assert overall == pytest.approx(expected[name])
        assert list(np.isnan(bands)) == [False, False, True]


def test_missing_pixels_are_left_out():
    truth, wild = TRUTH.copy(), ESTIMATE.copy()
    truth[..., 12], wild[..., 12] = np.nan, 1e6
    found = ci.scores(truth, wild)
    rest = ci.scores(np.delete(TRUTH, 12, 2), np.delete(ESTIMATE, 12, 2))
    assert (found["psnr"], found["sam"]) == pytest.approx((rest["psnr"], rest["sam"]))
    assert found["ssim"] == ci.ssim(truth, ESTIMATE) == pytest.approx(rest["ssim"], abs=0.01)
    assert np.array_equal(np.isnan(angle_map(truth, wild)), np.isnan(truth[0]))


def test_a_nan_in_the_estimate_is_not_excused():
    broken = ESTIMATE.copy()
    broken[0, 10, 10] = np.nan
    assert np.isnan(list(ci.scores(TRUTH, broken).values())).all()


def test_what_is_no_image_is_refused():
    with pytest.raises(ci.ConvinvError, match=r"result\.image"):
        ci.psnr(TRUTH, object())
