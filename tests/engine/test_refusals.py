import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.options import describe

Y, PSF = np.ones((2, 8, 8)), np.ones((2, 3, 3, 3))


@pytest.mark.parametrize(
    ("y", "psf", "options", "message"),
    [
        (Y[:1], PSF, {}, r"1 measurements.*\(2, 3, 3, 3\)"),
        (Y, PSF[0], {}, "2 measurements"),
        (Y[None], PSF, {}, "4 dimensions"),
        (Y, PSF[None], {}, "5 dimensions"),
        (Y[:, :0], PSF, {}, "empty"),
        (Y * 1j, PSF, {}, "complex"),
        (Y, PSF * 1j, {}, "complex"),
        ("cube.npy", PSF, {}, "read_cube"),
        ([[1, 2], [3]], PSF, {}, "unequal"),
        (Y, PSF * 0, {}, "all zero"),
        (Y, PSF * np.nan, {}, "NaN"),
        (Y * np.nan, PSF, {}, "Every pixel"),
        (Y, PSF, {"weight": -1}, "weight.*at least 0"),
        (Y, PSF, {"weight": np.nan}, "weight"),
        (Y, PSF, {"max_iterations": 2.5}, "whole number"),
        (Y, PSF, {"boundary": "mirror"}, "'open' or 'periodic'"),
        (Y, PSF, {"prior": "best"}, "choose one of"),
        (Y, PSF, {"wieght": 1}, "did you mean weight"),
        (Y, PSF, {"prior": "tv", "family": "db2"}, "belongs to the prior wavelet"),
        (Y, PSF, {"prior": "wavelet", "family": "bior2.2"}, "orthogonal"),
        (Y, PSF, {"prior": "tv", "method": "chambolle", "isotropic": False}, "gradient"),
        (Y, PSF, {"support": np.ones((4, 4))}, r"\(4, 4\).*\(8, 8\)"),
        (Y, PSF, {"support": np.zeros((8, 8))}, "empty"),
        (Y, PSF, {"dark": np.ones((3, 8, 8))}, "dark frame"),
        (Y, PSF, {"band_means": [1, 2]}, "3 bands"),
        (Y, PSF, {"band_means": [1, 2, -1]}, "negative"),
        (Y, PSF, {"noise_sigma": [1, 2, 3]}, "2 measurements"),
        (Y, PSF, {"noise": "poisson", "dark": 5}, "check dark"),
        (np.broadcast_to(np.uint8(1), (2, 400_000, 400_000)), PSF, {}, "GB of memory"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_any_work(y, psf, options, message):
    with pytest.raises(ci.ConvinvError, match=message) as refusal:
        ci.iterate(y, psf, **options)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("weight", " Auto ", "auto"),
        ("weight", "1e-3", 0.001),
        ("band_means", "0.1, 0.2", (0.1, 0.2)),
        ("band_means", "3", (3.0,)),
        ("band_means", "", None),
        ("nonnegative", "no", False),
        ("max_iterations", "1e3", 1000),
    ],
)
def test_typed_values_become_settings(name, text, value):
    parsed = next(spec for spec in describe(ci.Settings) if spec.name == name).parse(text)
    assert (parsed, type(parsed)) == (value, type(value))


def test_settings_compare_by_value_and_keep_their_own_arrays():
    mask = np.ones((2, 2), bool)
    settings = ci.make_settings(prior="wavelet", family="db2", support=mask)
    assert settings == ci.Settings(prior=ci.Wavelet(family="db2"), support=mask)
    mask[0, 0] = False
    assert settings != ci.make_settings(settings, support=mask)
    assert ci.make_settings(settings, prior="wavelet") == settings
