import numpy as np
import pytest
from scipy import signal

import napari_convinv as ci
from napari_convinv.model.blur import Blur


@pytest.mark.parametrize("window", [(3, 3), (4, 2), (7, 9), (16, 21)])
def test_both_boundaries_match_their_definitions(dense, rng, window):
    cube, psf = rng.random((3, 7, 9)), rng.random((2, 3, *window))
    periodic = ci.simulate(cube, psf, None, boundary="periodic")
    np.testing.assert_allclose(periodic.ravel(), dense.blur(psf, (7, 9)) @ cube.ravel())
    full = np.array(
        [[signal.convolve2d(*pair) for pair in zip(cube, row, strict=True)] for row in psf]
    )
    shares = full[..., window[0] // 2 :, window[1] // 2 :][..., :7, :9]
    np.testing.assert_allclose(ci.contributions(cube, psf), shares)
    np.testing.assert_allclose(ci.simulate(cube, psf, None), shares.sum(1))


def test_noise_has_the_stated_strength(case):
    clean = ci.simulate(case.truth, case.psf, None)
    noise = ci.simulate(case.truth, case.psf, 20) - clean
    assert noise.std() / clean.std() == pytest.approx(0.1, rel=0.03)
    counts = ci.simulate(case.truth, case.psf, noise="poisson", photons=5)
    counts /= ci.poisson_gain(case.truth, case.psf, 5)
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    assert counts.mean() == pytest.approx(5, rel=0.03)


def test_varying_blur_is_each_sampled_psf_at_its_own_place(rng):
    grid, cube = rng.random((2, 3, 1, 2, 3, 3)), rng.random((2, 10, 15))
    y = ci.simulate(cube, grid, None)
    for i, j in np.ndindex(2, 3):
        centre = np.s_[:, 2 + 5 * i, 2 + 5 * j]
        np.testing.assert_allclose(y[centre], ci.simulate(cube, grid[i, j], None)[centre])
    assert len(Blur.of(np.broadcast_to(grid[:1, :1], grid.shape)).mode_weights) == 1


def test_simulation_and_scores_agree_with_the_reference(protocol):
    truth, psf, y = protocol.solar_problem(protocol.load("solar_2"), 30, seed=3)
    np.testing.assert_allclose(ci.simulate(truth, psf, 30, 3, "periodic"), y, atol=1e-12)
    assert ci.scores(truth, y / 3) == pytest.approx(protocol.scores(truth, y / 3))


def test_scores_of_known_pairs():
    truth = np.zeros((2, 12, 12))
    truth[0] = 2
    assert ci.psnr(truth, truth + 0.2) == pytest.approx(20)
    assert ci.sam(truth, np.ones_like(truth)) == pytest.approx(45)
    assert ci.ssim(ci.Cube(truth), truth) == pytest.approx(1)
    with pytest.raises(ci.ConvinvError, match="same"):
        ci.psnr(truth, truth[:1])
