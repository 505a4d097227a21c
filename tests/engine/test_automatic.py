from dataclasses import replace

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.priors.base import Statistics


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
    ("decay", "expected"),
    [
        (0.0, {"Variation": (0.015, 13.467, 6.1976), "SlidingCosines": (0.24, 3.1131, 7.127)}),
        (
            1.5,
            {
                "LocalEdges": (0.066908, 1.2105, 38.606),
                "SlidingCosines": (0.038649, 0.55427, 1.9726),
                "Shade": (2.1213e-06, 0.0003061, 0.0017745),
            },
        ),
    ],
)
def test_the_default_priors_terms_are_pinned(make_case, scene_of, decay, expected):
    """Each term's penalty, and its cost and pull after a dozen steps on a fixed image.

    Saved settings replay through these, so a change here changes users' results.
    """
    case = make_case(bands=8)
    image = (case.truth + case.y / 8).astype(np.float32)
    known = {"noise": 0.02, "roughness": 0.1, "contrast": 1.0, "image": image}
    scene = replace(scene_of(case), statistics=lambda: Statistics(decay, 0.1), **known)
    found = {}
    for term in ci.Automatic().terms(scene, 0.02):
        pull = np.zeros_like(image)
        costs = [term.update(image, pull, 1.7).cost for _ in range(12)]
        found[type(term).__name__] = term.penalty, costs[-1], np.linalg.norm(pull)
    assert found == {name: pytest.approx(values, rel=1e-3) for name, values in expected.items()}
