"""The operators, the likelihoods and the loop that serves them all, each against its definition."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import optimize

import napari_convinv as ci
from napari_convinv.model.blur import Blur
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.convolution import Convolution, Curvature, NormalEquations
from napari_convinv.model.fidelity import DirectFit, Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Poisson
from napari_convinv.model.operators import (
    Crop,
    ForwardModel,
    PixelOperator,
    WeightedSum,
    frame_detector,
)
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.base import PriorContext
from napari_convinv.priors.filtering import Filtered
from napari_convinv.solver.admm import Admm, image_step
from napari_convinv.solver.problem import Problem, Units


class Bin(PixelOperator):
    """A user's own operator: pixels twice as wide and high."""

    def apply(self, x):
        return x.reshape(*x.shape[:-2], -1, 2, x.shape[-1] // 2, 2).sum((-3, -1))

    def adjoint(self, y):
        return y.repeat(2, -2).repeat(2, -1)


class Dimmed(Crop):
    """A subclass of an operator that the kernel knows."""

    def apply(self, x):
        return 0.5 * super().apply(x)

    def adjoint(self, y):
        return 0.5 * super().adjoint(y)

    def squared(self):
        return WeightedSum(np.full((1, 1, *self.frame), 0.25)) @ Crop(self.grid, self.frame)


def models(rng, grid=(6, 8), frame=(4, 6)):
    """Two bands in two measurements, by name."""
    fourier, bank = Fourier(grid, float), rng.random((4, 2, *[2] * len(grid))) / 4
    plain, modes, crop = (
        Convolution(bank[:2], fourier),
        Convolution(bank, fourier),
        Crop(grid, frame),
    )
    weights = rng.uniform(0.3, 1, (2, 2, *frame))
    aperture = WeightedSum(1.0 * (rng.random((1, 2, *grid)) > 0.3))
    holes = WeightedSum(weights[:1] * (weights[1:] > 0.5))
    return {
        "camera": ForwardModel(plain, crop),
        "varying blur": ForwardModel(modes, frame_detector(grid, frame, weights[:, 0])),
        "filter array": ForwardModel(modes, WeightedSum(weights) @ crop),
        "coarse masked pixels": ForwardModel(plain, Bin() @ holes @ crop),
        "subclass": ForwardModel(plain, Dimmed(grid, frame)),
        "coded aperture": ForwardModel(plain, Bin() @ crop, aperture),
    }


every_model = pytest.mark.parametrize("name", list(models(np.random.default_rng(0))))


def matrix_of(operator, shape):
    return np.array([operator.apply(x.reshape(shape)).ravel() for x in np.eye(np.prod(shape))]).T


@every_model
def test_each_model_has_its_adjoint_and_its_detector_a_diagonal_gram(rng, name):
    model, image = models(rng)[name], rng.random((2, 6, 8))
    values = rng.random(model.apply(image).shape)
    assert np.vdot(model.apply(image), values) == pytest.approx(
        np.vdot(image, model.adjoint(values))
    )
    detector = matrix_of(model.detector, (model.convolution.frames, 6, 8))
    gram = np.broadcast_to(model.detector_gram(), values.shape).ravel()
    np.testing.assert_allclose(detector @ detector.T, np.diag(gram))


def test_a_camera_is_a_dense_convolution_and_a_crop(dense, rng):
    bank, image = rng.random((2, 3, 3, 2)), rng.random((3, 6, 5))
    model = ForwardModel(Convolution(bank, Fourier((6, 5), float)), Crop((6, 5), (4, 4)))
    expected = (dense.blur(bank, (6, 5)) @ image.ravel()).reshape(2, 6, 5)[:, :4, :4]
    np.testing.assert_allclose(model.apply(image), expected)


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


class Ridge(Filtered):
    """``penalty / 2 |x|^2``."""

    def remove(self, values, out):
        np.multiply(values, 0.5, out=out)


def ridge_run(observations, frame):
    grid, bands = observations.model.grid, observations.model.convolution.bands
    fourier, image = observations.model.convolution.fourier, np.zeros((bands, *grid))
    feasible = Feasible(frame, False, np.ones(grid, bool), None)
    units = Units(1.0, 1.0, np.ones((2, 1, 1)), np.ones(bands))
    problem = Problem(observations, feasible, units, Blur.of(np.ones((1, 1, 1, 1))), 1.0, 1.0, 1e-6)
    context = PriorContext(fourier, frame, image, 1.0, 1.0, 1.0, 1.0, None)
    return Admm(
        problem, Regulariser.of([Ridge(image, None, 1.0, 0.1)]), context, ci.Settings(), 0.5
    )


def noisy(model, rng, kind=Gaussian):
    shape = model.apply(np.zeros((2, *model.grid))).shape
    noise = kind(1, precision=rng.uniform(0.5, 2, shape))
    return Observations(rng.random(shape), rng.random(shape) > 0.2, model, noise)


def assert_reaches_the_dense_solve(observations, frame):
    matrix = matrix_of(observations.model, (2, *observations.model.grid))
    weights = (observations.valid * observations.likelihood.precision).ravel()
    normal = matrix.T * weights @ matrix + 0.1 * np.eye(matrix.shape[1])
    expected = np.linalg.solve(normal, matrix.T @ (weights * observations.values.ravel()))
    admm = ridge_run(observations, frame)
    for _ in range(400):
        admm.step()
    np.testing.assert_allclose(admm.image.ravel(), expected, atol=1e-6)


@every_model
@pytest.mark.parametrize("kind", [Gaussian, Unknown])
def test_the_one_loop_reaches_a_dense_weighted_solve(rng, name, kind):
    assert_reaches_the_dense_solve(noisy(models(rng)[name], rng, kind), (4, 6))


@pytest.mark.parametrize("kind", [Gaussian, Unknown])
def test_it_does_for_a_volume_too(rng, kind):
    model = models(rng, (3, 4, 4), (2, 3, 3))["varying blur"]
    assert_reaches_the_dense_solve(noisy(model, rng, kind), (2, 3, 3))


@every_model
def test_each_model_goes_on_exactly_from_a_snapshot(rng, name):
    first, second = (ridge_run(each, (4, 6)) for each in [noisy(models(rng)[name], rng)] * 2)
    for _ in range(3):
        first.step()
    second.restore(first.snapshot())
    for _ in range(3):
        np.testing.assert_array_equal(first.step().image, second.step().image)


def test_a_direct_fit_knows_the_prediction_of_its_image(dense, rng):
    bank, fourier, y = rng.random((2, 1, 3, 3)), Fourier((6, 5), float), rng.random((2, 6, 5))
    model = ForwardModel(Convolution(bank, fourier), Crop((6, 5), (6, 5)))
    image, psi = rng.random((1, 6, 5)), NormalEquations(model.convolution, Curvature(0.1))
    fit = DirectFit(Observations(y, y > 0, model, Gaussian(1)), image)
    image_step(image, -0.1 * image, fit, psi, (6, 5), image := np.empty_like(image))
    np.testing.assert_allclose(fit.predict(image).ravel(), dense.blur(bank, (6, 5)) @ image.ravel())


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_solve_starts_from_a_given_image_and_reaches_the_same_minimiser(case, boundary):
    settings = ci.make_settings(
        prior="tv", weight=0.01, boundary=boundary, band_means=case.truth.mean((1, 2))
    )
    best = ci.reconstruct(case.y, case.psf, settings, max_iterations=600, tolerance=1e-6).image

    def error(**options):
        return np.std(ci.reconstruct(case.y, case.psf, settings, **options).image - best)

    zeros = np.zeros_like(best)
    held = {"max_iterations": 1, "penalty": 1e4}
    assert error(initial_image=best, **held) < 0.01 * error(initial_image=zeros, **held)
    assert error(initial_image=best, max_iterations=1) < error(max_iterations=1)
    assert error(initial_image=zeros, max_iterations=600, tolerance=1e-6) < 0.02 * best.std()


def test_a_new_psf_with_the_choices_and_the_image_of_a_run_needs_no_pilot(make_case):
    case = make_case(correlated=False)
    first = ci.reconstruct(case.y, case.psf**1.05, boundary="periodic", psf_normalise=True)
    again = replace(first.settings, adaptive=first.choices, initial_image=first.image)
    run = ci.Reconstruction(case.y, case.psf, again)
    assert sum(not state.iteration and state.image is not None for state in run.states()) == 0
    cold = ci.reconstruct(case.y, case.psf, first.settings).image
    assert ci.psnr(case.truth, run.result().image) > ci.psnr(case.truth, cold) - 1


@pytest.mark.parametrize(
    ("image", "words"), [(np.ones((5, 5)), "shape"), (np.full((40, 48), np.nan), "NaN")]
)
def test_an_initial_image_that_cannot_be_right_is_refused(case, image, words):
    with pytest.raises(ci.ConvinvError, match=f"initial_image has {words}"):
        ci.iterate(case.y, case.psf, initial_image=image)
