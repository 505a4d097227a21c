"""The automatic choices when part of the solver's grid is unmeasured: margins and holes."""

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.estimation.noise import inpainting_error
from napari_convinv.model.blur import Blur
from napari_convinv.model.boundary import fill_missing, guess_illuminated
from napari_convinv.preprocess.noise_level import noise_levels

BOX = np.pad(np.ones((5, 7)), 2)[None, None] / 35
WINDOW = np.s_[:, 8:-8, 8:-8]


@pytest.fixture(scope="module")
def photo(make_case):
    """Synthetic discs and texture, lit up to the edges."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((96, 96)), 1.5)
    return make_case((96, 96), bands=1).truth + 0.3 * texture + 0.5


@pytest.mark.parametrize("rule", ["reference", "sure", "cross-validation"])
@pytest.mark.parametrize("prior", ["tv", "wavelet"])
def test_the_weight_is_near_the_best_under_an_open_boundary(photo, prior, rule):
    y, sigma = ci.simulate(photo, BOX, 50)[WINDOW], ci.simulate(photo, BOX, None).std() / 10**2.5
    result = ci.reconstruct(y, BOX, prior=prior, weight_rule=rule, noise_sigma=sigma)
    others = (ci.reconstruct(y, BOX, prior=prior, weight=result.weight * f) for f in (0.5, 2, 8))
    best = max(ci.psnr(photo[WINDOW], other.image) for other in others)
    assert ci.psnr(photo[WINDOW], result.image) > best - 0.5


def test_holes_do_not_pass_for_detail_or_noise(photo, rng):
    y = ci.simulate(photo, BOX, 50, boundary="periodic")
    holed = np.where(rng.random(y.shape) < 0.05, np.nan, y)
    whole, result = (ci.reconstruct(data, BOX, boundary="periodic") for data in (y, holed))
    assert noise_levels(holed)[0] == pytest.approx(noise_levels(y)[0], rel=0.2)
    assert result.weight == pytest.approx(whole.weight, rel=0.4)
    assert ci.psnr(photo, result.image) > ci.psnr(photo, whole.image) - 1


def test_the_inpainting_error_is_the_one_made(photo, rng):
    valid = rng.random(photo.shape) > 0.1
    filled = fill_missing(photo, valid)
    assert inpainting_error(filled, valid) == pytest.approx(np.std(filled - photo), rel=0.2)


@pytest.mark.parametrize("prior", ["auto", "tv", "wavelet"])
def test_a_field_stop_works_as_well_under_either_boundary(make_case, prior):
    case, stop = make_case((48, 48)), np.pad(np.ones((32, 32), bool), 8)
    truth = (case.truth + 0.5) * stop
    y = ci.simulate(truth, case.psf, 50)
    opened, wrapped = (
        ci.reconstruct(y, case.psf, prior=prior, support=stop, boundary=boundary)
        for boundary in ("open", "periodic")
    )
    np.testing.assert_allclose(opened.noise_sigma, y.std() / 10**2.5, rtol=0.2)
    assert ci.psnr(truth, opened.image) > ci.psnr(truth, wrapped.image) - 1


@pytest.mark.parametrize("dark", list(np.ndindex(2, 2, 2, 2)))
def test_each_dark_side_is_found(dark):
    """The PSF is lopsided, so that each side fades in its own way."""
    psf = np.outer([1, 2, 4, 3, 1, 1], [1, 1, 2, 5, 3])[None, None] / 144
    top, bottom, left, right = dark
    scene = np.zeros((1, 36, 40))
    scene[:, 8 * top : 36 - 8 * bottom, 8 * left : 40 - 8 * right] = 1
    y = ci.simulate(scene, psf, None)[WINDOW] + 1e-4 * np.add.outer(range(20), range(24))
    lit, evened = guess_illuminated(y, Blur.of(psf).edge_profiles, (28, 32))
    assert tuple(~lit[[-1, 20, 0, 0], [0, 0, -1, 24]]) == dark and lit[:20, :24].all()
    np.testing.assert_allclose(evened, 1, atol=0.02)


def test_a_scene_that_ends_at_the_frame_needs_no_support(photo):
    y = ci.simulate(photo, BOX, 50)
    told = ci.reconstruct(y, BOX, support=np.ones(y.shape[1:])).image
    assert ci.psnr(photo, ci.reconstruct(y, BOX).image) > ci.psnr(photo, told) - 1


def test_in_bright_light_the_poisson_model_loses_nothing(photo):
    y = ci.simulate(photo, BOX, noise="poisson", photons=20_000)[WINDOW]
    poisson, gaussian = (ci.reconstruct(y, BOX, noise=n).image for n in ("poisson", "gaussian"))
    assert ci.psnr(photo[WINDOW], poisson) > ci.psnr(photo[WINDOW], gaussian) - 0.2
