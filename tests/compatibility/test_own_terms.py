"""Terms as users wrote them for the first release."""

from dataclasses import dataclass

import numpy as np
import pytest
from napari_convinv.model.transfer import Curvature

import napari_convinv as ci
from napari_convinv.compiled import in_parallel
from napari_convinv.model.terms import Sums, total
from napari_convinv.priors.base import Prior
from napari_convinv.priors.filtering import Filtered
from napari_convinv.priors.shrinkage import Shrunk, shrink


class Pixels(Shrunk):
    def curvature(self):
        return Curvature(level=self.penalty)

    def update(self, image, rhs, relaxation):
        values = image.copy()
        flat = [part.reshape(1, -1) for part in (values, self.split, self.dual)]
        cost, gap, *rest = total(in_parallel(shrink, image.size, *flat, self.numbers(relaxation)))
        rhs += values
        return Sums(cost, gap, size=rest[0], motion=rest[1], force=rest[2])


@dataclass(frozen=True, eq=False)
class Sparse(Prior):
    name = title = "sparse"

    def guess_weight(self, scene):
        return 1.0

    def terms(self, scene, weight):
        return [Pixels(scene, weight, 1.0, scene.image.copy())]


def test_an_l1_term_with_no_blur_gives_the_soft_threshold():
    noisy = np.random.default_rng(0).normal(size=(16, 16))
    options = {"weight": 0.5, "nonnegative": False, "boundary": "periodic", "tolerance": 1e-6}
    image = ci.reconstruct(noisy, np.ones((1, 1)), prior=Sparse(), **options).image[0]
    assert image == pytest.approx(noisy - np.clip(noisy, -0.5, 0.5), abs=1e-3)


def test_a_filtered_term_follows_a_basis_that_it_replaces():
    class Nothing(Filtered):
        def remove(self, values, out):
            out[...] = 0

    image = np.arange(32, dtype="f4").reshape(2, 4, 4)
    term = Nothing(image, np.eye(2), 1.0, 1.0)
    term.basis = np.array([[0.0, 2.0], [1.0, 0.0]])
    assert np.array_equal(term.analyse(image), [2 * image[1], image[0]])
    assert np.array_equal(term.curvature().level, np.diag([1, 4]))


def test_sums_give_the_relative_residuals():
    sums = Sums(cost=9, gap=1, size=4, motion=1, force=16)
    assert (sums.primal, sums.dual) == (0.5, 0.25)
