"""Diagnostics are data, and there is one verdict."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv import analysis
from napari_convinv.diagnostics import TITLES, gather

TV = ci.make_settings(prior="tv", weight_rule="noise", max_iterations=30)


def with_hot_pixel(y):
    y = y.copy()
    y[..., 20, 20] = 1e4
    return y


MISTAKES = {
    "psf-origin-in-corner": lambda y, psf: (y, np.fft.ifftshift(psf), {}),
    "psf-off-centre": lambda y, psf: (y, np.pad(psf, ((8, 0), (0, 0))), {}),
    "psf-sum": lambda y, psf: (y, 100 * psf, {}),
    "psf-background": lambda y, psf: (y, psf + 0.01, {}),
    "psf-pixel-size": lambda y, psf: (
        ci.Cube(y, pixel_size_m=1e-6),
        ci.Cube(psf, pixel_size_m=1.25e-6),
        {},
    ),
    "clipped-pixels": lambda y, psf: (np.minimum(y, 110), psf, {"weight": 0.3}),
    "outlier-pixels": lambda y, psf: (with_hot_pixel(y), psf, {"weight": 0.3}),
    "negative-values": lambda y, psf: (y - 60, psf, {"weight": 0.3}),
    "not-periodic": lambda y, psf: (y, psf, {"boundary": "periodic"}),
    "simulation-mismatch": lambda y, psf: (
        ci.Cube(y, metadata={"noise": "poisson"}),
        psf,
        {"weight": 1},
    ),
    "poor-fit": lambda y, psf: (y, psf, {"smoothing": 1000}),
    "overfit": lambda y, psf: (y, psf, {"weight": 1e-5}),
}


@pytest.mark.parametrize("code", MISTAKES)
def test_each_mistake_has_its_code_and_a_fix_that_mends_it(synthetic, code):
    case = synthetic("yx")
    y, psf, options = MISTAKES[code](case.y, case.psf)
    result = ci.reconstruct(y, psf, TV, **options)
    (found,) = (each for each in result.diagnostics if each.code == code)
    assert found.fix and result.verdict.trusted == all(
        d.severity != "error" for d in result.diagnostics
    )
    assert found.message in [*result.warnings, result.verdict.sentence]
    mended = ci.reconstruct(y, psf, TV, **options | found.fix)
    assert not any(each.code == code and each.fix for each in mended.diagnostics)


def test_a_sound_run_has_nothing_to_report(synthetic):
    case = synthetic("yx")
    result = ci.reconstruct(case.y, case.psf)
    assert (result.diagnostics, result.warnings, result.verdict.trusted) == ((), [], True)


def test_they_are_saved_with_the_result(synthetic, tmp_path):
    case = synthetic("yx")
    result = ci.reconstruct(np.minimum(case.y, 110).astype("u1"), 100 * case.psf, TV, weight=1)
    ci.write_cube(tmp_path / "a.ome.tif", ci.result_cube(result))
    saved = ci.read_cube(tmp_path / "a.ome.tif").metadata["record"]["diagnostics"]
    assert tuple(ci.Diagnostic(**each) for each in saved) == result.diagnostics != ()


def test_every_code_in_the_source_is_listed():
    source = "".join(path.read_text("utf-8") for path in Path(ci.__file__).parent.rglob("*.py"))
    assert set(re.findall(r'(?:Diagnostic|yield fault)\(\s*"([a-z-]+)"', source)) == set(TITLES)


def test_what_only_some_stacks_found_says_where():
    common, rare = (
        ci.Diagnostic(code, "warning", "Found.") for code in ("psf-sum", "blank-frames")
    )
    gathered = gather({"t=0": [common], "t=1": [common, rare], "t=2": [rare, common]})
    assert [each.message for each in gathered] == ["Found.", "At t=1 and 1 more: Found."]


def assert_one_verdict(y, psf, **options):
    run = ci.Reconstruction(y, psf, ci.make_settings(**options))
    list(run.states())
    result, check = run.result(), analysis.judge_residual(run.residual(), y)
    assert check.verdict == result.verdict and (check.kind == "noise") == result.verdict.trusted
    assert len(set(re.findall(r"([\d.]+) times", f"{check} {result.verdict}"))) == 1
    return result, check


def test_coloured_noise_gets_one_verdict(synthetic):
    case = synthetic("yx", (128, 128), snr_db=None)
    y = case.y + ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 6, case.y.shape), 0.7)
    result, _ = assert_one_verdict(y, case.psf)
    assert result.verdict.trusted
    assert analysis.judge_residual(analysis.residual(y, case.psf, result.image), y).kind == "noise"


def test_so_does_a_spitzer_field(shared):
    stars = np.load(shared / "data/measured/spitzer_stars.npz")
    result, check = assert_one_verdict(stars["fields"][0], stars["psf"])
    assert f"{check.level:.0f} times" in result.verdict.sentence


def test_what_is_computed_from_a_residual_is_a_plain_array(synthetic):
    case = synthetic("yx")
    run = ci.Reconstruction(case.y, case.psf, TV)
    list(run.states())
    assert type(run.residual() + 1) is np.ndarray and np.isscalar(run.residual().std())
    assert analysis.judge_residual(run.residual() + 5, case.y).kind == "structure"
