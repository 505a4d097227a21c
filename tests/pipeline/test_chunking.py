"""However a run is cut and whoever solves its chunks, it gives the whole run's result."""

from contextlib import closing

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.batch import Checkpoint
from napari_convinv.cli import main
from napari_convinv.pipeline import plan
from napari_convinv.preprocess import stack

TV = ci.make_settings(prior="tv", weight_rule="noise", max_iterations=60)
TILES = ci.Chunking(tile=40, overlap=16)


def assert_matches(cut, whole, truth):
    """The two differ by less than 0.6 of the whole run's RMS error, and `cut` is within 1 dB."""
    truth = truth.reshape(whole.shape)
    assert np.linalg.norm(cut - whole) < 0.6 * np.linalg.norm(whole - truth)
    assert ci.psnr(truth, cut) > ci.psnr(truth, whole) - 1


def spoilt(random, y, axes):
    """`y` as a random detector would give it, and the settings that describe that detector."""
    frame, options = y.shape[-2:], {}
    if random.random() < 0.5:
        ramp = np.linspace(0.5, 1.5, frame[1]) * random.uniform(0.95, 1.05, frame)
        options["flat"], y = ramp * random.choice([1, 3000]), y * ramp / ramp.mean()
    if random.random() < 0.6:
        outer = [n if a in "ck" else 1 for a, n in zip(axes, y.shape, strict=True)]
        dark = random.uniform(50, 90, [frame, outer][random.integers(2)])
        options["dark"], y = dark, y + dark
    if random.random() < 0.4:
        options["dead_pixels"] = random.random(frame) < 0.01
        y = np.where(options["dead_pixels"], 0, y)
    if random.random() < 0.3:
        y = np.where(random.random(y.shape) < 0.005, np.nan, y)
    if random.random() < 0.3:
        y = np.minimum(y, np.nanquantile(y, 0.995))
    elif random.random() < 0.4:
        y[..., 30, 41], options["remove_spikes"] = 5000, True
    return y, options


@pytest.mark.parametrize("seed", range(24))
def test_any_axes_detector_and_chunking_match_the_whole_run(synthetic, codes, seed):
    random = np.random.default_rng(seed)
    axes = ["yx", "kyx", "cyx", "tyx", "zyx", "tkyx", "ckyx", "czyx"][seed % 8]
    case = synthetic(axes, bands=int(random.integers(1, 3)), seed=seed)
    y, options = spoilt(random, case.y, axes)
    if random.random() < 0.5:
        options |= {"weight": 0.3, "adaptive": bool(random.integers(2)), "tolerance": 1e-5}
        options |= {"max_iterations": 150}
    # Any order of the outer axes.
    order = [*random.permutation(y.ndim - 2), y.ndim - 2, y.ndim - 1]
    for name, value in options.items():
        if np.ndim(value) == y.ndim:
            options[name] = value.transpose(order)
    y, options["axes"] = y.transpose(order), "".join(axes[i] for i in order)
    chunking = ci.Chunking(tile=int(random.integers(28, 60)), overlap=int(random.integers(12, 20)))
    whole, cut = (ci.reconstruct(y, case.psf, TV, chunking=c, **options) for c in (None, chunking))
    assert len(cut.parts) > len(whole.parts)
    assert_matches(cut.image, whole.image, case.truth)
    assert codes(cut) == codes(whole) and cut.verdict.cure == whole.verdict.cure


@pytest.mark.parametrize("axes", ["kyx", "tcyx", "zyx"])
def test_dask_gives_the_image_and_the_diagnostics_of_a_serial_run(synthetic, batch, axes):
    case, settings = synthetic(axes, bands=2), ci.make_settings(TV, axes=axes, max_iterations=10)
    y = np.minimum(case.y, np.quantile(case.y, 0.99))
    serial, parallel = (
        ci.reconstruct(y, case.psf, settings, chunking=TILES),
        batch(y, case.psf, settings),
    )
    np.testing.assert_allclose(parallel.image, serial.image, atol=1e-2)
    assert parallel.event.diagnostics == serial.diagnostics != ()
    assert parallel.record["iterations"] == serial.iterations


@pytest.mark.parametrize("kind", ["channels", "times", "tiles", "guided tiles", "slabs", "preview"])
def test_a_checkpoint_goes_on_whatever_the_kind_of_chunk(synthetic, tmp_path, monkeypatch, kind):
    axes = {"channels": "cyx", "times": "tyx", "slabs": "zyx"}.get(kind, "kyx")
    case = synthetic(axes, (140, 24) if kind == "slabs" else (72, 80), bands=2)
    psf = case.psf / case.psf.sum((-2, -1), keepdims=True) if kind == "guided tiles" else case.psf
    settings = ci.make_settings(axes=axes, max_iterations=8, tolerance=0)
    chunking = {
        "tiles": TILES,
        "guided tiles": TILES,
        "preview": ci.Chunking(region=np.s_[5:25, 30:50]),
    }
    if kind == "slabs":
        monkeypatch.setattr(
            plan, "MOST_SLAB_BYTES", 0.9 * ci.estimate(case.y.shape, psf, settings).memory_bytes
        )
    problem, options = (case.y, psf, settings), {"chunking": chunking.get(kind)}
    unbroken = ci.Reconstruction(*problem, **options)
    last = max(state.iteration for state in unbroken.states())
    assert last > 8 or kind == "preview"
    done = 0
    # Within a chunk, at its end, and at the end of all.
    for stop in sorted({3, 8, last - 2, last}):
        checkpoint = Checkpoint(tmp_path / "run", *problem, **options)
        with closing(checkpoint.states()) as states:
            iterations = (state.iteration for state in states if state.iteration)
            assert [next(iterations) for _ in range(stop - done)] == list(range(done + 1, stop + 1))
        done = stop
    checkpoint = Checkpoint(tmp_path / "run", *problem, **options)
    assert not any(state.iteration for state in checkpoint.states())
    resumed, expected = checkpoint.run.result(), unbroken.result()
    np.testing.assert_allclose(resumed.image, expected.image, atol=1e-3)
    np.testing.assert_allclose(checkpoint.run.residual(), unbroken.residual(), atol=1e-3)
    assert (resumed.diagnostics, resumed.iterations) == (expected.diagnostics, last)


def test_a_checkpoint_of_other_chunks_is_refused(synthetic, tmp_path):
    case = synthetic("yx")
    problem = tmp_path / "run", case.y, case.psf, ci.make_settings(TV, max_iterations=2)
    list(Checkpoint(*problem, chunking=TILES).states())
    with pytest.raises(ci.ConvinvError, match="other chunks"):
        Checkpoint(*problem)


def test_an_earlier_state_keeps_its_image_while_tiles_are_blended(synthetic):
    case, settings = synthetic("cyx"), ci.make_settings(TV, axes="cyx", max_iterations=2)
    at_once = [state.image for state in ci.iterate(case.y, case.psf, settings, chunking=TILES)]
    later = [state.image for state in list(ci.iterate(case.y, case.psf, settings, chunking=TILES))]
    np.testing.assert_array_equal(at_once, later)
    np.testing.assert_array_equal(
        later[-1], ci.reconstruct(case.y, case.psf, settings, chunking=TILES).image
    )


def test_a_stack_too_large_to_screen_at_once_has_the_same_faults(synthetic, monkeypatch, codes):
    case = synthetic("kyx", (120, 130))
    y, settings = np.minimum(case.y, np.quantile(case.y, 0.99)) + 50, ci.make_settings(TV, dark=50)
    y[:, np.add.outer(np.arange(120), np.arange(130)) < 50] = 0
    whole = ci.reconstruct(y, case.psf, settings)
    monkeypatch.setattr(stack, "MOST_SCREENED", y.size / 3)
    blocks = ci.reconstruct(y, case.psf, settings)
    assert codes(blocks) == codes(whole) == ["constant-fill", "clipped-pixels"]
    assert_matches(*(x[..., 60:, :] for x in (blocks.image, whole.image, case.truth)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tile": 3}, "at least 16"),
        ({"overlap": "wide"}, "whole number"),
        ({"region": np.s_[90:99, :]}, "covers no pixel"),
        ({"region": np.s_[:9, :9], "time": 2}, "no time 2"),
        ({"time": 1}, "needs a region"),
        ({"region": np.s_[:8]}, "two slices"),
        ({"region": np.s_[3, 4:9]}, "two slices"),
        ({"region": np.s_[:9, :9], "tile": 20}, "not both"),
        ({"memory_bytes": "1GB"}, "like 4e9"),
    ],
)
def test_chunks_that_cannot_be_are_refused(options, words):
    with pytest.raises(ci.ConvinvError, match=words):
        ci.iterate(np.ones((32, 32)), np.ones((3, 3)), chunking=ci.Chunking(**options))


@pytest.mark.parametrize("noise", [0, 1])
def test_blank_times_do_not_set_a_movies_weight(synthetic, noise):
    case = synthetic("yx")
    blank = noise * np.random.default_rng(0).normal(size=case.y.shape)
    movie = ci.reconstruct(np.array([blank, case.y, blank, case.y, blank]), case.psf, axes="tyx")
    assert movie.weight == pytest.approx(ci.reconstruct(case.y, case.psf).weight)


def test_an_image_with_tiles_left_to_solve_is_not_trusted(synthetic):
    case = synthetic("yx")
    result = ci.reconstruct(case.y, case.psf, TV, chunking=TILES, callback=lambda state: True)
    assert "incomplete" in [each.code for each in result.diagnostics if each.severity == "error"]


def test_a_skipped_channel_keeps_its_place_among_the_noise_levels(synthetic):
    case = synthetic("cyx")
    result = ci.reconstruct(case.y * [[[0]], [[1]]], case.psf, TV, axes="cyx", noise="poisson")
    assert np.isnan(result.noise_sigma).tolist() == [True, False]


def test_the_command_reads_corrections_by_its_axes(synthetic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, dark = synthetic("cyx"), np.array([[[5.0, 9.0]]])
    y = case.y.transpose(1, 2, 0) + dark
    for name, array in {"y": y, "psf": case.psf, "dark": dark, "start": y}.items():
        np.save(name, array)
    flags = "--axes yxc --dark dark.npy --initial-image start.npy --prior tv --max-iterations 3"
    assert main(f"reconstruct y.npy --psf psf.npy -o x.npy {flags}".split()) == 0
    options = {"axes": "yxc", "dark": dark, "initial_image": y, "max_iterations": 3}
    np.testing.assert_array_equal(
        np.load("x.npy").transpose(1, 2, 0),
        ci.reconstruct(y, case.psf, prior="tv", **options).image,
    )
