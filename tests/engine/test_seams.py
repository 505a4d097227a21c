"""The detector and the likelihood, each against its definition."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize

from napari_convinv.model.convolution import Convolution, Curvature, NormalEquations
from napari_convinv.model.detector import Detector
from napari_convinv.model.fidelity import DirectFit, Observations, SplitFit
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Poisson
from napari_convinv.solver.admm import image_step, split_steps


@pytest.mark.parametrize("modes", [0, 3])
@pytest.mark.parametrize(("frame", "grid"), [((4, 5), (6, 5)), ((2, 3, 4), (3, 5, 6))])
def test_the_detector_has_its_adjoint_and_orthogonal_rows(rng, modes, frame, grid):
    maps = rng.standard_normal((modes, *frame)) if modes else None
    detector = Detector(grid, rng.random((2, *frame)) > 0.2, maps)
    fields, values = rng.random((2 * max(modes, 1), *grid)), rng.random((2, *frame))
    back = detector.adjoint(values)
    assert np.vdot(detector.apply(fields), values) == pytest.approx(np.vdot(fields, back))
    np.testing.assert_allclose(detector.apply(back), values * detector.valid * detector.norms)


@pytest.mark.parametrize("noise", [Gaussian(1, precision=0.4), Poisson(1, 2.0, precision=0.7)])
def test_each_prox_minimises_its_cost(rng, noise):
    for measured, aim, reach in rng.uniform((0.1, -2, 0.1), 4, (20, 3)):

        def objective(mean, measured=measured, aim=aim, reach=reach):
            return noise.cost(measured, mean) + (mean - aim) ** 2 / (2 * reach)

        lowest = 1e-5 if isinstance(noise, Poisson) else -5
        best = optimize.minimize_scalar(objective, bounds=(lowest, 9)).x
        assert noise.prox(measured, np.array(aim), reach) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("noise", "variance"), [(Gaussian(2, precision=4), 1), (Poisson(3), 15)])
def test_noise_is_drawn_with_its_variance(rng, noise, variance):
    drawn = noise.draw(np.full(20_000, 5.0), rng)
    assert (drawn.mean(), drawn.var()) == pytest.approx((5, variance), rel=0.05)


@dataclass(frozen=True, eq=False)
class Unknown(Gaussian):
    """A likelihood that no kernel knows."""


@pytest.mark.parametrize("kind", [Gaussian, Unknown])
@pytest.mark.parametrize(("frame", "grid"), [((4, 5), (6, 6)), ((2, 3, 3), (3, 4, 4))])
def test_the_loop_reaches_a_dense_weighted_solve(dense, rng, kind, frame, grid):
    bank, fourier = rng.random((4, 1, *[2] * len(grid))) / 4, Fourier(grid, float)
    detector = Detector(grid, rng.random((2, *frame)) > 0.2, rng.uniform(0.3, 1, (2, *frame)))
    y, precision = rng.random((2, *frame)), rng.uniform(0.5, 2, (2, *frame))
    seen = Observations(y, Convolution(bank, fourier), detector, kind(1, precision=precision))
    blur = dense.blur(bank, grid)
    rows = np.array([detector.apply(column.reshape(4, *grid)).ravel() for column in blur.T])
    normal = rows * precision.ravel() @ rows.T + 0.1 * np.eye(len(rows))
    expected = np.linalg.solve(normal, rows @ (precision * y).ravel())

    image = np.zeros((1, *grid))
    fit, psi = SplitFit(seen, image, 0.5), NormalEquations(seen.operator, Curvature(0.1), 0.5)
    for _ in range(150):
        split_steps(image, image, fit, [], 1.5)
        image_step(image, -0.1 * image, fit, psi, frame, image := np.empty_like(image))
    np.testing.assert_allclose(image.ravel(), expected, atol=1e-6)


def test_a_direct_fit_knows_the_light_of_its_image(dense, rng):
    bank, fourier, y = rng.random((2, 1, 3, 3)), Fourier((6, 5), float), rng.random((2, 6, 5))
    seen = Observations(y, Convolution(bank, fourier), Detector((6, 5), y > 0), Gaussian(1))
    image, psi = rng.random((1, 6, 5)), NormalEquations(seen.operator, Curvature(0.1))
    fit = DirectFit(seen, image)
    image_step(image, -0.1 * image, fit, psi, (6, 5), image := np.empty_like(image))
    np.testing.assert_allclose(fit.light(image).ravel(), dense.blur(bank, (6, 5)) @ image.ravel())
