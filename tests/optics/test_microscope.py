import warnings

import numpy as np
import psf as gohlke
import pytest
from scipy import signal

import napari_convinv as ci


def plane_waves(aperture, index, wavelength_m, voxel, shape):
    """The focus as a sum of polarised plane waves over a square grid: no Bessel function."""
    u = (np.arange(300) + 0.5) / 150 - 1
    sy, sx = np.meshgrid(*[u * aperture / index] * 2, indexing="ij")
    inside = np.hypot(sx, sy) < aperture / index
    sz, k = np.sqrt(np.where(inside, 1 - sx**2 - sy**2, 1)), 2 * np.pi * index / wavelength_m
    field = np.array([1 - sx**2 / (1 + sz), -sx * sy / (1 + sz), -sx]) * inside / np.sqrt(sz)
    z, y, x = ((np.arange(n) - n // 2) * step for n, step in zip(shape, voxel, strict=True))
    down, across = (np.exp(1j * k * np.outer(each, sx[0])) for each in (y, x))
    total = np.zeros(shape)
    for polarised in (field, field.swapaxes(1, 2)):
        for plane, depth in zip(total, z, strict=True):
            plane += np.sum(
                abs(down @ (polarised * np.exp(1j * k * sz * depth)) @ across.T) ** 2, 0
            )
    return total / total.sum()


def assert_alike(found, wanted, share):
    assert np.abs(found - wanted).max() < share * wanted.max()


def test_widefield_is_a_sum_of_plane_waves():
    voxel, shape = (2.5e-7, 5e-8, 7e-8), (8, 25, 20)
    found = ci.Microscope(1.4, 520, 1.518, pixel_integration=False).psf(voxel, shape)
    assert_alike(found, plane_waves(1.4, 1.518, 520e-9, voxel, shape), 0.002)


def test_confocal_is_the_excitation_times_what_the_pinhole_passes():
    voxel, shape = (1.5e-7, 1e-8, 1e-8), (5, 121, 121)
    laser, light = (plane_waves(1.2, 1.333, each, voxel, shape) for each in (488e-9, 560e-9))
    pinhole = np.hypot(*np.mgrid[-30:31, -30:31]) * 1e-8 <= 0.8 * 0.61 * 560e-9 / 1.2
    wanted = laser[:, 30:-30, 30:-30] * signal.fftconvolve(light, pinhole[None], "valid")
    microscope = ci.Microscope(1.2, 560, 1.333, "confocal", 488, 0.8, pixel_integration=False)
    assert_alike(microscope.psf(voxel, wanted.shape), wanted / wanted.sum(), 0.005)


def test_a_low_aperture_agrees_with_the_psf_package():
    optics = {"em_wavelen": 520, "num_aperture": 0.3, "refr_index": 1.0}
    theirs = gohlke.PSF(gohlke.ISOTROPIC | gohlke.EMISSION, (11, 21), (20, 4), **optics).data
    ours = ci.Microscope(0.3, 520, 1, pixel_integration=False).psf((2e-6, 2e-7, 2e-7), (21, 1, 41))
    assert_alike(ours[10:, 0, 20:] / ours.max(), theirs, 0.01)


def test_every_widefield_plane_holds_the_same_light_even_in_coarse_pixels():
    with pytest.warns(UserWarning, match="undersampled"):
        sums = ci.Microscope(1.4, 520, 1.518).psf((2e-6, 4e-7, 4e-7), (5, 75, 75)).sum((1, 2))
    np.testing.assert_allclose(sums, sums.mean(), rtol=0.02)


@pytest.mark.parametrize(("stack_shape", "planes"), [((40, 512, 512), 41), (None, 39)])
def test_a_widefield_window_holds_the_cones_of_light(stack_shape, planes):
    psf = ci.Microscope(1.2, 520, 1.33).psf((3e-7, 1e-7, 1e-7), stack_shape=stack_shape)
    # Energy is conserved: every plane of an uncut PSF has the same sum.
    assert len(psf) == planes and psf[0].sum() > 0.9 * psf[planes // 2].sum()
    assert psf.shape[1] < 250


def test_only_a_widefield_window_follows_the_stack():
    voxel, shape = (1.5e-7, 6e-8, 6e-8), (61, 100, 80)
    optics = {"numerical_aperture": 1.2, "refractive_index": 1.33, "wavelength_nm": 520}
    cube = ci.Cube(np.ones(shape), axes="zyx", optics=optics)
    widefield, confocal = (ci.Microscope.from_cube(cube, kind=k) for k in ("widefield", "confocal"))
    assert widefield.psf(voxel).shape == (61, 101, 89)
    assert widefield.psf(voxel, (5, 7, 7)).shape == (5, 7, 7)
    assert confocal.psf(voxel).shape == ci.Microscope(**optics, kind="confocal").psf(voxel).shape
    with pytest.raises(ci.ConvinvError, match=r"stack_shape .* \(planes, rows, cols\)"):
        widefield.psf(voxel, stack_shape=(100, 80))


def test_a_2d_psf_is_the_plane_in_focus():
    microscope = ci.Microscope(0.8, 600, 1)
    stack = microscope.psf((5e-7, 1e-7, 1e-7))
    plane = stack[len(stack) // 2]
    for voxel in ((1e-7, 1e-7), (None, 1e-7, 1e-7), (5e-7, 1e-7, 1e-7)):
        assert_alike(microscope.psf(voxel, plane.shape), plane / plane.sum(), 1e-6)


@pytest.mark.parametrize("kind", ["widefield", "confocal"])
def test_the_sampling_that_is_advised_holds_the_whole_band(kind):
    microscope = ci.Microscope(kind=kind, pixel_integration=False)
    steps = np.array(microscope.nyquist_m()) * (1.5 if kind == "confocal" else 1)
    assert not microscope.sampling_warnings(steps)
    (pixels,), (planes,) = (microscope.sampling_warnings(steps * s) for s in ([1, 1, 2], [2, 1, 1]))
    assert f"at most {steps[2] * 1e9:.3g} nm" in pixels and "planes" in planes
    fine = microscope.psf(steps / 2, (65, 65, 65))
    for line in (fine[32, 32], fine[:, 32, 32]):
        spectrum = np.abs(np.fft.rfft(line * np.hanning(65)))
        assert spectrum[17:].max() < 0.03 * spectrum[0] < spectrum[10]


def test_a_file_fills_in_the_settings(tmp_path):
    optics = {"numerical_aperture": 1.2, "refractive_index": 1.333, "kind": "confocal"}
    stack = ci.Cube(np.ones((2, 3, 8, 8)), [450, 610], axes="czyx", optics=optics)
    ci.write_cube(tmp_path / "a.ome.tif", stack)
    cube = ci.read_cube(tmp_path / "a.ome.tif")
    with warnings.catch_warnings(action="error"):
        found = ci.Microscope.from_cube(cube, channel=1, pinhole_au=2)
    assert found == ci.Microscope(1.2, 610, 1.333, "confocal", pinhole_au=2)


def test_refusals_name_the_cure():
    voxel, bare = (2e-7, 6e-8, 6e-8), ci.Cube(np.ones((8, 8)), [500])
    for attempt, cure in [
        (lambda: ci.Microscope(1.4, 520, 1.333), "immersion"),
        (lambda: ci.Microscope(wavelength_nm=0.52), "at least 100"),
        (lambda: ci.Microscope(kind="light sheet"), "'confocal'"),
        (lambda: ci.Microscope().psf((0.2, 0.06, 0.06)), "in metres"),
        (lambda: ci.Microscope().psf(None), "in metres"),
        (lambda: ci.Microscope().psf((6.5e-6, 6.5e-6), (99, 99)), "in the sample"),
        (lambda: ci.Microscope().psf(voxel[1:], (3, 9, 9)), r"give \(rows, cols\)"),
        (lambda: ci.Microscope().psf(voxel, (0, 9, 9)), "above 0"),
        (lambda: ci.Microscope.from_cube(bare), "numerical_aperture and refractive_index"),
        (lambda: ci.Microscope.from_cube(bare, channel=1), "no channel"),
    ]:
        with pytest.raises(ci.ConvinvError, match=cure):
            attempt()
