import numpy as np
import pytest
from scipy import fft

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.optics import PRESETS, Design, SceneModel, expected_band_errors, expected_error


def test_they_are_the_errors_of_a_wiener_estimate_under_shot_noise():
    side, bands, contrast, photons = 128, 4, 0.2, 3e4
    nm = (540, 550, 560, 620)
    design = Design(wavelengths_nm=nm, distances_m="even", plane_count=3, rows=side, cols=side)
    scene = SceneModel(band_correlation=0.6, exposure_photons=photons, scene_contrast=contrast)
    radius = np.hypot(fft.fftfreq(side)[:, None], fft.fftfreq(side))
    power = np.where((radius > 0) & (radius < 0.5), 1 / (radius + 1e-9) ** 2, 0)
    power /= 2 * np.pi * np.log(side)
    covariance = 0.6 ** np.abs(np.subtract.outer(range(bands), range(bands)))
    psf, errors = design.bank().data, []
    otfs = np.moveaxis(fft.fft2(fft.ifftshift(psf, (2, 3))), (0, 1), (2, 3))
    shared = power[..., None, None] * covariance @ otfs.conj().mT
    wiener = shared @ np.linalg.inv(otfs @ shared + (bands / contrast) ** 2 / photons * np.eye(3))
    for seed in range(12):
        white = np.random.default_rng(seed).multivariate_normal(
            [0] * bands, covariance, radius.shape
        )
        truth = fft.ifft2(fft.fft2(np.moveaxis(white, -1, 0)) * np.sqrt(power)).real
        lit = truth + 1 / contrast
        y = ci.simulate(lit, psf, noise="poisson", photons=photons, boundary="periodic", seed=seed)
        errors.append(fft.ifft2(np.einsum("ijsk,kij->sij", wiener, fft.fft2(y))).real - truth)
    expected = expected_band_errors(design, scene)
    np.testing.assert_allclose(np.std(errors, (0, 2, 3)), expected, rtol=0.15)
    assert expected.max() > 1.3 * expected.min()
    assert np.isclose(np.sqrt(np.mean(expected**2)), expected_error(design, scene))


def test_the_command_prints_them_by_wavelength(capsys):
    assert (
        main(["psf", "--preset", "solar", "--exposure-photons", "500", "--band-correlation", "0"])
        == 0
    )
    output, design = capsys.readouterr(), PRESETS["solar"]
    errors = expected_band_errors(design, SceneModel(band_correlation=0, exposure_photons=500))
    for nm, error in zip(design.wavelengths_nm, errors, strict=True):
        assert f"{nm} nm: {error:.1%}" in output.out
    assert "band means left out" in output.out and "does nothing" not in output.err


@pytest.mark.parametrize(
    "flags",
    [
        "--exposure-photons 500 --expected-snr-db 20",
        "--suggest-planes 2 --scene-contrast 3",
        "--expected-snr-db 20",
        "--band-correlation 0",
    ],
)
def test_the_command_warns_of_a_scene_flag_that_it_ignores(flags, capsys):
    assert main(["psf", "--preset", "solar", *flags.split()]) == 0
    assert f"{flags.split()[-2]} does nothing" in capsys.readouterr().err
