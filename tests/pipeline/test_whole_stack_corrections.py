"""Axes, detector corrections and registration belong to a whole stack, however it is then cut."""

import inspect

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.pipeline import plan

TV = ci.make_settings(prior="tv", weight_rule="noise", max_iterations=60)


def vignetted(case):
    """The measurements under a steep flat field, and that field in counts."""
    flat = np.linspace(0.4, 1.6, case.y.shape[-2])[:, None] * np.ones(case.y.shape[-1])
    return case.y * flat, 2000 * flat


def test_a_flat_field_in_counts_is_normalised_once_for_tiles(synthetic, batch):
    case = synthetic("cyx")
    y, flat = vignetted(case)
    settings = ci.make_settings(TV, axes="cyx", flat=flat)
    whole = ci.psnr(case.truth, ci.reconstruct(y, case.psf, settings).image)
    assert whole > ci.psnr(case.truth, case.y)
    assert ci.psnr(case.truth, batch(y, case.psf, settings).image) > whole - 0.3


def test_and_for_slabs(synthetic, monkeypatch):
    case = synthetic("zyx", (150, 24))
    y, flat = vignetted(case)
    settings = ci.make_settings(TV, axes="zyx", flat=flat)
    whole = ci.reconstruct(y, case.psf, settings)
    monkeypatch.setattr(
        plan, "MOST_SLAB_BYTES", 0.9 * ci.estimate(y.shape, case.psf, settings).memory_bytes
    )
    cut = ci.reconstruct(y, case.psf, settings)
    assert len(cut.parts) == 2
    assert ci.psnr(case.truth, cut.image) > ci.psnr(case.truth, whole.image) - 0.3


def test_and_for_the_preview(synthetic):
    case, region = synthetic("cyx"), np.s_[2:22, 30:55]
    y, flat = vignetted(case)
    settings = ci.make_settings(TV, axes="cyx", flat=flat)
    whole, truth = ci.reconstruct(y, case.psf, settings).image[:, *region], case.truth[:, *region]
    preview = ci.reconstruct(y, case.psf, settings, chunking=ci.Chunking(region=region)).image
    assert ci.psnr(truth, preview) > ci.psnr(truth, whole) - 1


@pytest.mark.parametrize("zoom", [1, 1.02])
def test_a_given_calibration_reaches_the_tiles_of_a_movie(synthetic, batch, zoom):
    case, inner = synthetic("tkyx"), np.s_[..., 10:-10, 10:-10]
    moved = ci.Calibration([(1.5, -2), (-1.5, 2)], (zoom, 1 / zoom), gains=(1.1, 0.9))
    y = ci.simulate(case.truth, case.psf, 40, axes="tkyx", calibration=moved)
    settings = ci.make_settings(TV, axes="tkyx", calibrate=moved)
    whole, tiled = ci.reconstruct(y, case.psf, settings), batch(y, case.psf, settings)
    best = ci.psnr(case.truth[inner], whole.image[inner])
    assert ci.psnr(case.truth[inner], tiled.image[inner]) > best - 0.5 > 30
    assert ci.load_calibration(tiled.event.path) == moved


@pytest.mark.parametrize("shape", [(2,), (2, 1, 1)])
def test_tiles_take_one_dark_level_for_each_frame(synthetic, batch, shape):
    case, dark = synthetic("kyx"), np.array([100.0, 300.0])
    y, settings = case.y + dark[:, None, None], ci.make_settings(TV, dark=dark.reshape(shape))
    expected = ci.reconstruct(case.y, case.psf, TV, chunking=ci.Chunking(tile=40, overlap=16))
    np.testing.assert_allclose(batch(y, case.psf, settings).image, expected.image, atol=0.05)


@pytest.mark.parametrize("weight", ["auto", 0.3])
def test_tiles_keep_the_warning_of_clipped_pixels(synthetic, batch, weight):
    case, settings = synthetic("kyx"), ci.make_settings(TV, weight=weight, max_iterations=20)
    y = np.minimum(case.y, np.quantile(case.y, 0.99))
    whole, tiled = ci.reconstruct(y, case.psf, settings), batch(y, case.psf, settings)
    assert "clipped-pixels" in tiled.codes and tiled.record["warnings"] == whole.warnings
    assert tiled.record["verdict"]["trusted"] == whole.verdict.trusted == (weight == "auto")


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("axes", "empty"), [("cyx", [0]), ("cyx", [1]), ("tcyx", np.s_[:, 0]), ("tyx", [0, 1])]
)
def test_an_empty_channel_under_poisson_noise_is_skipped_wherever_it_is(
    synthetic, batch, codes, axes, empty, tiled
):
    case = synthetic(axes, (48, 48))
    y = np.random.default_rng(0).poisson(np.maximum(case.y, 0)).astype(float)
    y[empty], settings = 0, ci.make_settings(TV, axes=axes, noise="poisson", max_iterations=5)
    result = ci.reconstruct(y, case.psf, settings)
    saved = batch(y, case.psf, settings, tile=24 if tiled else "auto")
    assert "no-signal" in codes(result) and "no-signal" in saved.codes
    for image in (result.image, saved.image):
        np.testing.assert_array_equal(image.any((-2, -1)), y.any((-2, -1)))


@pytest.mark.parametrize("chunking", [None, ci.Chunking(tile=16)])
def test_a_run_with_no_signal_in_any_channel_is_refused(chunking):
    with pytest.raises(ci.ConvinvError, match="counts above zero"):
        ci.reconstruct(
            np.zeros((2, 24, 24)), np.ones((3, 3)), axes="cyx", noise="poisson", chunking=chunking
        )


def test_a_movie_that_moved_only_at_first_has_no_one_calibration(synthetic, batch, codes, tmp_path):
    case, moved = synthetic("tkyx", (112, 112)), ci.Calibration([(1.5, -1), (-1.5, 1)])
    y = ci.simulate(case.truth, case.psf, 40, axes="tkyx")
    y[0] = ci.simulate(case.truth[0], case.psf, 40, calibration=moved)
    y, settings = y[..., 8:-8, 8:-8], ci.make_settings(TV, axes="tkyx", max_iterations=3)
    result = ci.reconstruct(y, case.psf, settings)
    assert result.calibration is None and "registration-varies" in codes(result)
    assert [part.calibration.changes_anything for part in result.parts.values()] == [
        True,
        False,
        False,
    ]
    for record in (
        ci.result_cube(result).metadata["record"],
        batch(y, case.psf, settings, tile="auto").record,
    ):
        first = ci.Calibration.from_document(record["calibrations"]["t=0"])
        np.testing.assert_allclose(first.shifts_px, moved.shifts_px, atol=0.15)
    ci.write_cube(tmp_path / "movie.npz", ci.result_cube(result))
    with pytest.raises(ci.ConvinvError, match="for each channel or time"):
        ci.load_calibration(tmp_path / "movie.npz")


def test_a_subclass_of_reconstruction_keeps_the_channels_apart(synthetic):
    class Mine(ci.Reconstruction):
        pass

    case, settings = synthetic("cyx", (32, 32)), ci.make_settings(TV, axes="cyx", max_iterations=3)
    run = Mine(case.y, np.array([case.psf] * 2), settings)
    list(run.states())
    np.testing.assert_array_equal(
        run.result().image, ci.reconstruct(case.y, case.psf, settings).image
    )
    assert type(ci.Reconstruction(case.y, case.psf, settings)) is ci.Reconstruction
    assert list(inspect.signature(ci.Reconstruction).parameters)[:4] == [
        "measurements",
        "psf",
        "settings",
        "snapshot",
    ]


@pytest.mark.parametrize("padding", [(0, 1), (1, 0), (4, 5)])
def test_a_coarsely_sampled_psf_through_focus_is_not_merged_in_silence(padding):
    widths = 0.3 + 1.5 * np.abs(np.arange(-5, 6))
    psf = np.array([ndimage.gaussian_filter(np.pad([[1.0]], 12), width) for width in widths])
    psf = np.pad(psf, (padding, (0, 0), (0, 0)))
    y = np.random.default_rng(0).random((len(psf), 24, 24))
    assert ci.reconstruct(y, psf, TV, max_iterations=1).verdict.cure == {"axes": "zyx"}


def test_nor_are_the_hollow_bars(shared):
    bars = np.load(shared / "data/scenes/hollow_bars.npz")
    psf = np.pad(bars["psf"], ((1, 0), (0, 0), (0, 0)))
    merged = ci.reconstruct(bars["measurements"], psf, TV, max_iterations=1)
    assert not merged.verdict.trusted and merged.warnings
    fixed = ci.reconstruct(bars["measurements"], psf, TV, max_iterations=1, **merged.verdict.cure)
    assert fixed.image.shape == (32, 64, 64)
