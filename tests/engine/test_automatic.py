import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.solver.inputs import Inputs
from napari_convinv.solver.problem import Problem


@pytest.mark.parametrize("correlated", [True, False])
def test_correlation_between_bands_is_found(make_case, correlated):
    case, settings = make_case((96, 96), 4, correlated=correlated), ci.Settings(boundary="periodic")
    scene = Problem(Inputs(case.y, case.psf, settings), settings).scene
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
