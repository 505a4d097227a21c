from contextlib import closing

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, run_batch
from napari_convinv.estimation.choices import Choices
from napari_convinv.model.arrays import read_window
from napari_convinv.model.axes import Axes
from napari_convinv.model.blur import Blur
from napari_convinv.pipeline import chunks
from napari_convinv.pipeline.plan import Partition, plan_chunks
from napari_convinv.solver.settings import make_settings

TILES = BatchOptions(tile=48, overlap=16)
SHAPE = (96, 131)
TV = make_settings(prior="tv", weight_rule="noise", max_iterations=100)


@pytest.fixture
def tiled(tmp_path, ends):
    def run(stack, psf, settings):
        ci.write_cube(tmp_path / "big.zarr", stack)
        event = ends(run_batch(tmp_path / "big.zarr", psf, tmp_path / "out", settings, TILES))[
            "big"
        ]
        assert event.status == "done", event.message
        assert event.path.name == "big.ome.zarr"
        return ci.read_cube(event.path)

    return run


@pytest.fixture
def solves(monkeypatch):
    """The settings of every tile that is solved, with its support."""
    seen, solver = [], chunks.ChunkSolver

    def spy(frames, settings, snapshot):
        seen.append(make_settings(settings, support=frames.support))
        return solver(frames, settings, snapshot)

    monkeypatch.setattr(chunks, "ChunkSolver", spy)
    return seen


def test_blend_weights_add_up_to_one_and_windows_wrap():
    random = np.random.default_rng(0)
    for _ in range(100):
        size, overlap = random.integers(20, 200), random.integers(2, 60)
        axis = Partition(
            size, range(size), random.integers(1, size // 8), overlap, bool(random.integers(2))
        )
        total, image = np.zeros(size), random.random((size, size))
        for index in range(axis.count):
            total[axis.kept(index)] += axis.weights(index)
        np.testing.assert_allclose(total, 1)
        window = axis.window(axis.count - 1)
        places = np.array(window) % size
        np.testing.assert_array_equal(
            read_window(image, window, window), image[np.ix_(places, places)]
        )


def test_automatic_tiles_fit_the_memory(psf):
    def planned(*frame, **options):
        chunking = BatchOptions(memory_gb=0.8, **options).chunking
        return plan_chunks(Axes("kyx", (2, *frame)), Blur.of(psf), TV, chunking)

    assert not planned(256, 256).is_cut
    plan = planned(50_000, 70_000)
    assert ci.estimate((2, *plan.largest_frame), psf, TV).memory_bytes + plan.reading_bytes < 0.2e9
    with pytest.raises(ci.ConvinvError, match="smallest tile"):
        planned(9000, 9000, overlap=2000)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_tiles_are_as_good_as_the_whole(psf, scene, tiled, solves, boundary):
    truth, settings = scene(*SHAPE), make_settings(TV, boundary=boundary)
    stack = ci.simulate(truth, psf, boundary=boundary)
    whole = ci.reconstruct(stack, psf, settings)
    solves.clear()
    cube = tiled(stack, psf, settings)
    assert ci.psnr(truth, cube.data) > ci.psnr(truth, whole.image) - 0.3
    record = cube.metadata["record"]
    assert len(solves) == 6 and record["weight"] == pytest.approx(whole.weight, rel=0.2)
    (shared,) = {settings.adaptive for settings in solves}
    assert Choices.from_numbers(shared, *psf.shape[:2]).weight == pytest.approx(record["weight"])
    assert record["verdict"]["trusted"] and "near the noise" in record["verdict"]["sentence"]


@pytest.mark.parametrize("nonnegative", [False, True])
def test_no_seam_where_the_band_means_are_unseen(psf, scene, tiled, nonnegative):
    """The bands fade in opposite directions, so tiles on their own would each find other means."""
    ramp = np.linspace(0, 1, SHAPE[1])
    truth = scene(*SHAPE) + np.array([ramp, 1 - ramp])[:, None] + 0.2
    means = truth.mean((1, 2))
    stack, settings = (
        ci.simulate(truth, psf, 40),
        make_settings(TV, band_means=means, nonnegative=nonnegative),
    )
    image, whole = tiled(stack, psf, settings).data, ci.reconstruct(stack, psf, settings).image
    np.testing.assert_allclose(image.mean((1, 2), dtype=float), means, rtol=1e-5)
    error = (image - truth).mean(1)
    rises = np.abs(error[:, 16:] - error[:, :-16])
    at_seams = rises[:, [SHAPE[1] // 3 - 8, 2 * SHAPE[1] // 3 - 8]]
    assert at_seams.max() < 0.03
    assert ci.psnr(truth, image) > ci.psnr(truth, whole) - 0.3


@pytest.mark.parametrize(
    ("part", "left", "sides"),
    [
        (np.s_[...], 1, "top, bottom, left, right"),
        (np.s_[..., 10:], 1, "top, bottom, right"),
        (np.s_[..., 10:], 0.01, "top, bottom, left, right"),
        (np.s_[:, 10:-10, 10:-10], 1, ""),
    ],
)
def test_only_dark_sides_act_as_a_field_stop(psf, scene, tiled, solves, part, left, sides):
    truth = scene(*SHAPE) + 0.5
    truth[..., :30] *= left
    said = tiled(ci.simulate(truth, psf)[part], psf, TV).metadata["record"]["warnings"]
    assert [f"({sides})" in text for text in said if "dark outside" in text] == [True] * bool(sides)
    assert {each.support is not None for each in solves} == {bool(sides)}


def test_support_dark_frame_and_bad_pixels(psf, scene, tiled):
    random, support = np.random.default_rng(1), np.zeros(SHAPE, bool)
    support[6:-6, 6:60] = True
    truth = (scene(*SHAPE) + 0.2) * support * 10_000
    dark, dead = random.uniform(2000, 4000, SHAPE), random.random(SHAPE) < 0.02
    stack = np.where(dead, 0, ci.simulate(truth, psf) + dark).astype(np.uint16)
    stack[0, 50, 44] = 65535
    settings = make_settings(TV, support=support, dark=dark, dead_pixels=dead)
    cube, whole = tiled(stack, psf, settings), ci.reconstruct(stack, psf, settings).image
    assert not cube.data[:, ~support].any()
    assert ci.psnr(truth, cube.data) > ci.psnr(truth, whole) - 0.3
    assert any("1 pixels" in warning for warning in cube.metadata["record"]["warnings"])


def test_spikes_reach_neither_the_tiles_nor_their_guide(psf, scene, tiled):
    truth = scene(*SHAPE)
    stack = ci.simulate(truth, psf)
    clean = ci.psnr(truth, tiled(stack, psf, TV).data)
    stack[0, [20, 70], [30, 100]] = 100
    cube = tiled(stack, psf, make_settings(TV, remove_spikes=True))
    assert ci.psnr(truth, cube.data) > clean - 0.1
    assert any("2 pixels, sharper" in warning for warning in cube.metadata["record"]["warnings"])


def test_a_tile_with_nothing_measured(psf, scene, tiled):
    truth = scene(*SHAPE)
    stack = ci.simulate(truth, psf)
    stack[:, :66, :62] = np.nan
    image, whole = tiled(stack, psf, TV).data, ci.reconstruct(stack, psf, TV).image
    assert np.isfinite(image).all()
    assert (
        ci.psnr(truth[..., 70:], image[..., 70:]) > ci.psnr(truth[..., 70:], whole[..., 70:]) - 0.5
    )


def test_poisson_noise_under_uneven_light(psf, scene, tiled):
    truth = scene(*SHAPE) * np.linspace(0.1, 1, SHAPE[1])
    stack = ci.simulate(truth, psf, noise="poisson", photons=500)
    settings = make_settings(TV, noise="poisson")
    whole, cube = ci.reconstruct(stack, psf, settings), tiled(stack, psf, settings)
    assert cube.metadata["record"]["weight"] == pytest.approx(whole.weight, rel=0.3)
    assert ci.psnr(truth, cube.data) > ci.psnr(truth, whole.image) - 0.3


def test_blur_that_varies(psf, scene, tiled):
    truth, grid = scene(*SHAPE), np.array([[psf, np.roll(psf, 1, -1)]])
    stack = ci.simulate(truth, grid)
    whole = ci.reconstruct(stack, grid, TV).image
    assert ci.psnr(truth, tiled(stack, grid, TV).data) > ci.psnr(truth, whole) - 0.3


def test_masks_of_the_wrong_shape_fail_the_item(psf, scene, ends, tmp_path):
    for change in ({"dark": np.ones((5, 5))}, {"support": np.ones((5, 5))}, {"band_means": [1]}):
        events = run_batch(scene(*SHAPE), psf, tmp_path, make_settings(TV, **change), TILES)
        assert next(iter(change)) in ends(events)["result"].message


def test_a_rerun_solves_only_the_tiles_left(psf, scene, settings, ends, solves, tmp_path):
    stack, options = ci.simulate(scene(*SHAPE), psf), BatchOptions(tile=24, overlap=8, workers=1)

    def interrupt(folder, settings):
        with closing(run_batch(stack, psf, folder, settings, options)) as events:
            next(event for event in events if event.stage == "Solving tiles" and event.done >= 3)
        solves.clear()
        return len(list(folder.glob(".convinv/*/tiles-*/*/image.npy")))

    def finish(folder):
        return ci.read_cube(
            ends(run_batch(stack, psf, folder, settings, options))["result"].path
        ).data

    kept = interrupt(tmp_path / "same", settings)
    resumed = finish(tmp_path / "same")
    assert 3 <= kept < 24 and len(solves) == 24 - kept
    interrupt(tmp_path / "changed", make_settings(settings, smoothing=5))
    np.testing.assert_array_equal(finish(tmp_path / "changed"), resumed)
    assert len(solves) == 24 and not list(tmp_path.glob("*/.convinv/*/tiles-*"))
