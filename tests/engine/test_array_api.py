"""The plain forms that keep to the array API give the same results in another library."""

import numpy as np
import pytest

from napari_convinv import compiled
from napari_convinv.kernels.splits import Split
from napari_convinv.kernels.structure import GradientCovariance
from napari_convinv.learning import codes, patch_coding, sherman_morrison
from napari_convinv.model.convolution import Convolution, Curvature
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Poisson
from napari_convinv.model.operators import mix_bands
from napari_convinv.priors.block_dct import block_dct_residual
from napari_convinv.priors.filtering import filter_and_update_dual
from napari_convinv.priors.local_gaussian import LaplacianVariance, laplacian_step, structure_step
from napari_convinv.priors.total_variation import tv_step

strict = pytest.importorskip("array_api_strict")


def steps(xp):
    """Each step's function and arguments, which are the same numbers in any library."""
    random = np.random.default_rng(0)

    def real(*shape):
        return xp.asarray(random.standard_normal(shape))

    def positive(*shape):
        return xp.asarray(random.random(shape) + 0.1)

    def spectra(*shape):
        return xp.asarray(random.standard_normal((*shape, 2)) @ [1, 1j])

    def split(*shape):
        return Split(real(*shape), real(*shape), 0.8, 1.7)

    def halve(values, out):
        out[...] = values / 2

    operator = Convolution(random.random((2, 3, 3, 3)), Fourier((6, 5), float))
    factors = xp.asarray(operator.factorise(Curvature(0.1, 0.2)))
    operator.matrices = xp.asarray(operator.matrices)
    image, volume, spread = (2, 9, 8), (2, 4, 5, 6), GradientCovariance(2.0, 0.1, 0.01, 0.1, 0.0)
    field, slopes = (2, 2, 9, 8), (2, 4, 3, 5, 6)
    return {
        "image": (operator.solve, factors, 0.5, spectra(3, 5, 4), spectra(2, 5, 4), 1.0),
        "Gaussian": (Gaussian(0.1).prox, real(*image), real(*image), 0.3),
        "Poisson": (Poisson(0.1).prox, real(*image), real(*image), 0.3),
        "deviance": (Poisson(0.1).cost, real(*image), real(*image)),
        "mixing": (mix_bands, random.random((2, 2)), real(*image), real(*image), True),
        "TV": (
            *(tv_step, real(*image), real(*image), split(*field)),
            *(2, 0.5, (1.0, 1.0)),
        ),
        "filter": (filter_and_update_dual, real(*image), split(*image), halve, real(*image)),
        "cosines": (block_dct_residual, real(*image), 0.7, real(*image)),
        "volume": (
            structure_step,
            real(*volume),
            real(*volume),
            split(*slopes),
            (1.0,) * 3,
            spread,
        ),
        "laplacian": (
            laplacian_step,
            *(real(*volume), real(*volume), split(*volume)),
            (1.0,) * 3,
            LaplacianVariance(2.0, 0.1, 0.3, 0.1),
        ),
        "codes": (
            codes.threshold_codes_and_update_dual,
            real(*image),
            real(*image),
            positive(9),
            2.0,
            1.7,
        ),
        "atoms": (
            *(
                patch_coding.dictionary_step,
                real(4, 3),
                real(4, 3),
                2.0,
                real(4, 3),
                positive(3, 3),
            ),
            lambda atoms: atoms / xp.linalg.vector_norm(atoms, axis=0),
        ),
        "filters' codes": (
            *(sherman_morrison.solve_codes, spectra(2, 3, 7), spectra(2, 7), spectra(3, 7)),
            *(positive(7), 0.7, spectra(2, 7)),
        ),
        "filters": (
            sherman_morrison.solve_filters,
            spectra(3, 7),
            spectra(2, 3, 7),
            spectra(2, 7),
            0.7,
        ),
    }


def numbers(value):
    if isinstance(value, tuple | list):
        return np.concatenate([numbers(part) for part in value])
    if hasattr(value, "__dlpack__"):
        return np.from_dlpack(value).ravel().copy()
    return np.array([value] if isinstance(value, float) else [])


@pytest.mark.parametrize("name", steps(np))
def test_a_step_is_the_same_in_the_strict_library(monkeypatch, name):
    monkeypatch.setattr(compiled, "ENABLED", False)
    outcomes = []
    for xp in (np, strict):
        step, *arguments = steps(xp)[name]
        outcomes.append(numbers([step(*arguments), arguments]))
    np.testing.assert_allclose(*outcomes, atol=1e-12)
