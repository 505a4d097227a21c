import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.analysis import judge_residual, residual
from napari_convinv.optics import Design
from napari_convinv.samples import make_sample


@pytest.fixture(scope="module")
def solar():
    sample = make_sample("solar")
    return sample.truth.data, sample.psf.data, sample.measurements.data


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_truth_leaves_noise(solar, noise):
    truth, psf, _ = solar
    measured = ci.simulate(truth, psf, boundary="periodic", noise=noise)
    verdict = judge_residual(residual(measured, psf, truth, "periodic"), measured)
    assert verdict.kind == "noise"
    assert verdict.level == pytest.approx(1, abs=0.25)
    assert "looks like noise" in str(verdict)


@pytest.mark.parametrize(
    "spoil",
    [lambda x: ndimage.gaussian_filter(x, (0, 2, 2)), lambda x: x + 0.003, lambda x: x[::-1]],
)
def test_a_wrong_image_leaves_structure(solar, spoil):
    truth, psf, measured = solar
    misfit = residual(measured, psf, spoil(truth), "periodic")
    assert judge_residual(misfit, measured).kind == "structure"


def test_an_image_that_fits_the_noise_is_called_overfit(solar):
    noisy = solar[2][:1]
    assert judge_residual(residual(noisy, [[1.0]], noisy), noisy).kind == "overfit"


def test_light_from_outside_the_frame_is_left_out(solar):
    scene = solar[0]
    psf = Design(model="defocus-disc", wavelengths_nm=(1, 2, 3), rows=9, cols=9).bank().data
    frame = np.s_[:, 30:90, 30:90]
    measured = ci.simulate(scene, psf)[frame]
    misfit = residual(measured, psf, scene[frame])
    assert np.isnan(misfit[:, 0]).all() and np.isfinite(misfit[:, 4:-4, 4:-4]).all()
    assert judge_residual(misfit, measured).kind == "noise"


def test_mismatches_are_refused(solar):
    truth, psf, measured = solar
    with pytest.raises(ci.ConvinvError, match="made from"):
        residual(measured, psf, truth[:, :64])
    with pytest.raises(ci.ConvinvError, match="Too few"):
        judge_residual(np.full(measured.shape, np.nan), measured)
