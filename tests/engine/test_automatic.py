from dataclasses import replace

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.model.fourier import Fourier
from napari_convinv.priors.base import SceneStatistics
from napari_convinv.priors.block_dct import PreconditionedBlockDCT


@pytest.mark.parametrize("correlated", [True, False])
def test_correlation_between_bands_is_found(make_case, scene_of, correlated):
    scene = scene_of(make_case((96, 96), 4, correlated=correlated))
    assert scene.statistics().correlated == correlated


@pytest.mark.parametrize("seed", range(4))
def test_one_measurement_is_not_given_to_one_band(make_case, seed):
    case = make_case((64, 64), 6, seed=seed)
    image = ci.reconstruct(case.y[2], case.psf[2:3], boundary="periodic").image
    assert image.mean((1, 2)).max() < 0.4 * case.y[2].mean()


def test_auto_beats_the_best_total_variation_on_correlated_bands(make_case):
    case = make_case((64, 64), 6)

    def psnr(**options):
        image = ci.reconstruct(case.y, case.psf, boundary="periodic", **options).image
        return ci.psnr(case.truth, image)

    assert psnr() > max(psnr(prior="tv", weight=w) for w in np.geomspace(1e-3, 0.1, 5))


@pytest.mark.parametrize(
    ("rule", "loss"),
    [
        ("reference", 0.5),
        ("noise", 1.5),
        ("sure", 1),
        ("cross-validation", 1),
        ("discrepancy", 1.5),
    ],
)
def test_each_rule_lands_near_the_best_weight(make_case, rule, loss):
    case = make_case((96, 96), 1, 20)
    options = {"prior": "tv", "boundary": "periodic"}
    chosen = ci.reconstruct(case.y, case.psf, weight_rule=rule, **options)
    weights = chosen.weight * np.geomspace(1 / 8, 8, 9)
    sweep = [ci.reconstruct(case.y, case.psf, weight=w, **options).image for w in weights]
    assert ci.psnr(case.truth, chosen.image) > max(ci.psnr(case.truth, x) for x in sweep) - loss


@pytest.mark.parametrize(
    ("decay", "detail", "expected"),
    [
        (
            0.0,
            None,
            {"TVTerm": (0.015, 13.467, 6.1976), "BlockDCT": (0.24, 3.1131, 7.127)},
        ),
        (
            1.5,
            None,
            {
                "LocalSpectralCovariance": (0.066908, 1.2105, 38.606),
                "BlockDCT": (0.038649, 0.55427, 1.9726),
                "ChromaPenalty": (2.1213e-06, 0.0003061, 0.0017745),
            },
        ),
    ],
)
def test_the_default_priors_terms_are_pinned(make_case, scene_of, decay, detail, expected):
    """Each term's penalty, and its cost and pull after a dozen steps on a fixed image.

    Saved settings replay through these, so a change here changes users' results.
    """
    case = make_case(bands=8)
    image = (case.truth + case.y / 8).astype(np.float32)
    known = {
        "noise": 0.02,
        "gradient_rms": 0.1,
        "contrast": 1.0,
        "image": image,
        "gradient_scale": detail,
    }
    scene = replace(scene_of(case), statistics=lambda: SceneStatistics(decay, 0.1), **known)
    assert_pinned(scene, expected)


def test_the_default_prior_of_a_volume_is_pinned(make_case, scene_of):
    case = make_case(bands=8)
    image = (case.truth + case.y / 8).astype(np.float32)[None]
    known = {"image": image, "frame": image.shape[1:], "fourier": Fourier(image.shape[1:], "f4")}
    scene = replace(scene_of(case), statistics=lambda: SceneStatistics(0.0, 0.1), **known)
    assert_pinned(scene, {"StructureTensorTerm": (8.0, 17.056, 278.81)})


def test_preconditioned_cosines_are_stable_at_every_frequency():
    """Where nothing else holds a wave, and every cosine is small enough to be removed whole."""
    fourier, point = Fourier((48, 48), float), np.zeros((1, 48, 48))
    point[0, 0, 0] = 1e-6
    term, removed = PreconditionedBlockDCT(point, None, 1.0, 1.0, 1.0), np.empty_like(point)
    term.remove(point, removed)
    r = fourier.forward(removed).real.ravel()[1:] / 1e-6
    level, gradient, table = term.curvature().by_frequency(fourier.laplacian().ravel()[1:], 1)
    psi = level[0] + gradient[0] * table
    # x <- x + (previous u - 2 u) / psi, and u <- r (x + u): its roots, on (x, previous u).
    steps = np.array([[1 - 2 * r / psi, (1 - 2 * r) / psi], [r, r]]).transpose(2, 0, 1)
    assert np.abs(np.linalg.eigvals(steps)).max() < 0.9


def assert_pinned(scene, expected):
    found = {}
    for term in ci.Automatic().terms(scene, 0.02):
        rhs = np.zeros_like(scene.image)
        costs = [term.update(scene.image, rhs, 1.7).cost for _ in range(12)]
        found[type(term).__name__] = term.penalty, costs[-1], np.linalg.norm(rhs)
    assert found == {name: pytest.approx(values, rel=1e-3) for name, values in expected.items()}


def test_quality_has_no_cliff_where_bands_begin_to_count_as_correlated(make_case):
    apart, alike = (make_case((64, 64), 4, correlated=each) for each in (False, True))
    verdicts = set()
    for share in np.linspace(0, 1, 6):
        truth = (1 - share) * apart.truth + share * alike.truth
        y = ci.simulate(truth, apart.psf, snr_db=30, boundary="periodic", seed=0)
        options = {"boundary": "periodic", "band_means": truth.mean((1, 2))}
        priors = (ci.Automatic(correlated_bands=each) for each in ("auto", False, True))
        results = [ci.reconstruct(y, apart.psf, prior=prior, **options) for prior in priors]
        default, *forced = (ci.psnr(truth, result.image) for result in results)
        verdicts.add(results[0].choices.decay >= 1)
        assert default > max(forced) - 1.5
    assert verdicts == {False, True}
