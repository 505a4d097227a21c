from dataclasses import replace

import numpy as np
import pytest

from napari_convinv import ConvinvError
from napari_convinv.optics import (
    PRESETS,
    Design,
    design_warnings,
    mtf,
    radial_profile,
    readouts,
    separability,
)

VISIBLE = PRESETS["visible"]
THREE = Design(wavelengths_nm=(540, 560, 580), rows=65, cols=65)


def test_readouts_of_the_visible_design():
    assert readouts(VISIBLE) == {
        "Focal length": "79.77 to 103.2 mm",
        "Depth of focus": "±682 to 882 µm",
        "Zones": "29",
        "Holes": f"{len(VISIBLE.holes().zone):,}",
        "Resolution": "18.3 µm",
        "Nyquist pixel": "7.5 µm",
        "Widest blur": "138 px",
        "Bank": "16 x 16 x 256 x 256",
    }


def test_the_widest_blur_holds_nearly_all_the_light():
    design = replace(VISIBLE, wavelengths_nm=(510, 660))
    radius = np.hypot(*np.mgrid[-128:128, -128:128])
    psf, width = design.bank().data[0, 1], design.blur_widths_px().max()
    assert psf[radius < 0.45 * width].sum() < 0.9 < psf[radius < 0.55 * width].sum()


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"pixel_size_m": 8e-6}, ["Undersampled"]),
        ({"cols": 100}, ["outgrows"]),
        ({"diameter_m": 1e-3}, ["poor thin lens"]),
        ({"model": "gaussian"}, []),
        ({"model": "airy", "blur_width_px": 1, "rows": 64}, ["Undersampled", "cut off"]),
    ],
)
def test_warnings(change, expected):
    found = design_warnings(replace(VISIBLE, **change))
    assert len(found) == len(expected)
    assert all(word in sentence for word, sentence in zip(expected, found, strict=True))


def test_planes_at_focus_evenly_spaced_or_typed():
    focal = 3.51e-3 * 15e-6 / np.array([540e-9, 560e-9, 580e-9])
    even = replace(THREE, distances_m="even", plane_count=5)
    np.testing.assert_allclose(THREE.plane_distances_m(), focal)
    np.testing.assert_allclose(even.plane_distances_m(), np.linspace(focal[0], focal[2], 5))
    typed = replace(THREE, distances_m=THREE.plane_distances_m()[[2, 0]])
    np.testing.assert_allclose(typed.bank().data, THREE.bank().data[[2, 0]], atol=1e-12)
    assert len(set(replace(even, wavelengths_nm=550).plane_distances_m())) == 5


@pytest.mark.parametrize("integrate", [False, True])
@pytest.mark.parametrize("model", ["gaussian", "airy", "defocus-disc"])
def test_plain_blurs_have_the_width_asked_for(model, integrate):
    design = replace(
        THREE, model=model, blur_width_px=12, blur_growth_px=8, pixel_integration=integrate
    )
    bank = design.bank().data
    np.testing.assert_allclose(bank.sum((2, 3)), 1)
    for psf, width in ((bank[1, 1], 12), (bank[0, 2], 20)):
        assert psf[32, 32 + width // 2] / psf[32, 32] == pytest.approx(0.5, abs=0.02)


def test_plain_blurs_refuse_distances():
    with pytest.raises(ConvinvError, match="no focal length"):
        replace(THREE, model="airy", distances_m=(0.1,))


def test_profile_and_mtf_of_a_gaussian():
    sigma = 12 / np.sqrt(8 * np.log(2))
    psf = replace(THREE, model="gaussian", blur_width_px=12).bank().data[0, 0]
    radius, profile = radial_profile(psf)
    np.testing.assert_allclose(
        profile / profile[0], np.exp(-0.5 * (radius / sigma) ** 2), atol=3e-3
    )
    frequency, contrast = mtf(psf)
    np.testing.assert_allclose(contrast, np.exp(-2 * (np.pi * sigma * frequency) ** 2), atol=1e-6)


def test_separability_is_the_svd_of_the_transfer_matrix():
    bank = THREE.bank().data
    _, values = separability(bank)
    block = np.fft.fft2(np.fft.ifftshift(bank, (2, 3)))[..., 0, 9]
    np.testing.assert_allclose(values[:, 9], np.linalg.svd(block, compute_uv=False) / 3)
    np.testing.assert_allclose(values[:, 0], [1, 0, 0], atol=1e-12)
    assert not separability(bank[:2]).values[2].any()
