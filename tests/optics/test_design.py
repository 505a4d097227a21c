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
        ({"cols": 100}, ["is larger than"]),
        ({"diameter_m": 1e-3}, ["thin-lens model of a sieve is inaccurate"]),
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


@pytest.mark.parametrize("pixel_size_m", [7.5e-6, 15e-6])
def test_a_defocus_term_is_a_moved_plane(pixel_size_m):
    """One depth of focus is a quarter of a wave at the rim."""
    design = Design(
        wavelengths_nm=(550,), rows=65, cols=64, pixel_size_m=pixel_size_m, pixel_integration=True
    )
    moved = replace(design, plane_offsets_m=(-2 * design.depth_of_focus_m(550),)).bank().data
    aberrated = replace(design, zernike_waves=(0.5 / 12**0.5,)).bank().data
    assert np.linalg.norm(aberrated - moved) < 0.05 * np.linalg.norm(moved)


def test_aberrated_psfs_are_those_of_a_finely_sampled_pupil():
    design = Design(wavelengths_nm=(550,), rows=64, cols=64, zernike_waves=(0, 0.05, 0, 0.08))
    y, x = np.meshgrid(*[4 * np.fft.fftfreq(1024)] * 2, indexing="ij")
    waves = 0.05 * 6**0.5 * 2 * x * y + 0.08 * 8**0.5 * (3 * (x * x + y * y) - 2) * y
    light = abs(np.fft.ifft2((np.hypot(x, y) < 1) * np.exp(2j * np.pi * waves))) ** 2
    expected = np.fft.fftshift(light.reshape(16, 64, 16, 64).sum((0, 2))) / light.sum()
    np.testing.assert_allclose(design.bank().data[0, 0], expected, atol=0.01 * expected.max())
    assert design.strehl_ratio() == pytest.approx(expected[32, 32] / (np.pi / 16), abs=0.01)


def test_zernike_terms_are_orthonormal():
    maps = np.array([Design(zernike_waves=tuple(each)).wavefront_map(301) for each in np.eye(42)])
    inside = maps[:, np.isfinite(maps[0])]
    np.testing.assert_allclose(inside @ inside.T / inside.shape[1], np.eye(42), atol=0.01)


def test_plane_offsets_must_match_the_planes():
    with pytest.raises(ConvinvError, match="2 values for 16 planes"):
        Design(plane_offsets_m=(0, 1e-5))
