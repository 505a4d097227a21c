import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv import memory

QUICK = {"prior": "tv", "weight_rule": "noise", "max_iterations": 4}
GIVEN = QUICK | {"weight": 0.01, "noise_sigma": 0.02}


def spot(shape, widths):
    point = np.zeros(shape)
    point[tuple(size // 2 for size in shape)] = 1
    return ndimage.gaussian_filter(point, widths, mode="constant")


@pytest.fixture(scope="module")
def movie():
    """Synthetic tczyx measurements, and a lopsided PSF for each channel."""
    random = np.random.default_rng(0)
    psfs = np.array([spot((3, 5, 7), width) for width in (0.7, 1.1)])
    psfs *= random.uniform(0.8, 1.2, psfs.shape)
    y = ndimage.gaussian_filter(random.random((3, 2, 6, 12, 14)), (0, 0, 1, 1, 1))
    return y + 0.02 * random.standard_normal(y.shape), psfs


@pytest.mark.parametrize("axes", ["tczyx", "zyxct", "cxtzy"])
def test_any_order_gives_each_items_own_image_in_that_order(movie, axes):
    y, psfs = movie
    order = ["tczyx".index(letter) for letter in axes]
    blurred = psfs.transpose(0, *(i - 1 for i in order if i > 1))
    result = ci.reconstruct(y.transpose(order), blurred, axes=axes, **GIVEN)
    image = result.image.transpose(np.argsort(order))
    for t, c in np.ndindex(3, 2):
        alone = ci.reconstruct(y[t, c], psfs[c], axes="zyx", **GIVEN).image
        np.testing.assert_allclose(image[t, c], alone, atol=1e-5)
    assert result.iterations == len(result.history["cost"]) == 6 * 4
    assert list(result.parts)[:3] == ["t=0, c=0", "t=0, c=1", "t=1, c=0"]


@pytest.mark.parametrize("form", ["one", "first", "last"])
def test_colours_stay_apart(rng, form):
    rgb, psfs = rng.random((16, 18, 3)), np.array([spot((5, 5), w) for w in (0.6, 0.9, 1.2)])
    given = {"one": psfs[0], "first": psfs, "last": psfs.transpose(1, 2, 0)}[form]
    image = ci.reconstruct(rgb, given, axes="yxc", **QUICK).image
    for c in range(3):
        alone = ci.reconstruct(rgb[..., c], psfs[c * (form != "one")], **QUICK).image[0]
        np.testing.assert_allclose(image[..., c], alone, atol=1e-5)


def test_k_is_what_it_is_without_axes(case):
    plain = ci.reconstruct(case.y, case.psf, **QUICK).image
    named = ci.reconstruct(case.y.transpose(1, 2, 0), case.psf, axes="yxk", **QUICK).image
    np.testing.assert_array_equal(named.transpose(2, 0, 1), plain)


def test_a_movie_does_not_flicker_where_nothing_moves(case):
    frames = np.repeat(case.y[:1], 4, axis=0)
    frames[2, :11, :11] += 200 * spot((11, 11), 1.2)
    steady, apart = (
        ci.reconstruct(frames, case.psf[0, 0], axes=axes, prior="tv", weight_rule="noise")
        for axes in ("tyx", "cyx")
    )
    assert len({part.weight for part in steady.parts.values()}) == 1
    flicker = [np.ptp(result.image[:, 20:34], axis=0).mean() for result in (steady, apart)]
    assert flicker[0] < flicker[1] / 3


def test_lazy_measurements_are_read_an_item_at_a_time(movie, monkeypatch):
    y, psfs = np.tile(movie[0], (3, 1, 1, 1, 1)), movie[1]
    read = []

    def noted(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = da.from_array(y, chunks=(1, 1, *y.shape[2:])).map_blocks(noted, meta=y[:0])
    monkeypatch.setattr("napari_convinv.pipeline.merge._IMAGE_IN_MEMORY", 0)
    run = ci.Reconstruction(lazy, psfs, ci.make_settings(axes="tczyx", **GIVEN))
    next(state for state in run.states() if state.item == 2 and state.iteration)
    assert set(read) == {0, 1, 4, 8}
    stopped = run.result()
    assert stopped.stop_reason == "stopped" and "15 items unsolved" in stopped.warnings[-1]
    list(run.states())
    whole = ci.reconstruct(y, psfs, axes="tczyx", **GIVEN)
    np.testing.assert_array_equal(run.result().image, whole.image)
    assert run.result().checksums() == whole.checksums()
    assert not stopped.image[2:].any() and stopped.image[0].any()
    assert isinstance(memory.large_zeros((4, 4), "f4", 0), np.memmap)


def test_states_show_the_whole_and_the_residual_has_the_inputs_order(movie):
    y, psfs = np.moveaxis(movie[0][0], 0, -1), movie[1]
    run = ci.Reconstruction(y, psfs, ci.make_settings(axes="zyxc", boundary="periodic", **GIVEN))
    states = [state for state in run.states() if state.iteration]
    assert [state.iteration for state in states] == list(range(1, 9))
    assert not states[0].image[..., 1].any()
    image = run.result().image
    np.testing.assert_array_equal(states[-1].image, image)
    blurred = ndimage.convolve(image[..., 1], psfs[1], mode="wrap")
    np.testing.assert_allclose(run.residual()[..., 1], y[..., 1] - blurred, atol=1e-4)
    list(run.states(smoothing=4))
    assert all(part.weight == pytest.approx(0.04) for part in run.result().parts.values())


def test_masks_and_levels_are_shared_out(movie):
    y, psfs = movie[0][0], movie[1]
    dead = np.zeros(y.shape[-2:], bool)
    dead[3, 4] = True
    spoiled = np.where(dead, 99, y) + np.array([1, 2])[:, None, None, None]
    options = GIVEN | {"axes": "czyx", "dead_pixels": dead, "noise_sigma": (0.02, 0.03)}
    result = ci.reconstruct(spoiled, psfs, dark=np.array([1, 2]), **options)
    np.testing.assert_allclose(result.image, ci.reconstruct(y, psfs, **options).image, atol=1e-4)
    np.testing.assert_allclose(result.noise_sigma, [0.02, 0.03])


def test_a_blank_frame_costs_only_itself(case):
    frames = case.y.copy()
    frames[0] = np.nan
    result = ci.reconstruct(frames, case.psf[0, 0], axes="tyx", **QUICK)
    assert [image.any() for image in result.image] == [False, True, True]
    assert "t=0 is left at zero" in result.warnings[-1]


def test_a_cube_supplies_its_axes_unless_its_planes_mix(movie, case):
    y, psfs = movie
    cube = ci.Cube(y[0], axes="czyx", voxel_size_m=(3e-7, 1e-7, 1e-7))
    result = ci.reconstruct(cube, ci.Cube(psfs.swapaxes(0, 1), axes="zcyx"), **QUICK)
    again = ci.reconstruct(y[0], psfs, axes="czyx", voxel_size_m=(3, 1, 1), **QUICK)
    np.testing.assert_allclose(result.image, again.image, atol=1e-6)
    saved = ci.result_cube(result, cube)
    assert (saved.axes, saved.voxel_size_m) == (cube.axes, cube.voxel_size_m)
    for letters in ("cyx", "zyx", "tyx"):
        assert (
            ci.reconstruct(ci.Cube(case.y, axes=letters), case.psf, **QUICK).settings.axes is None
        )


def test_a_stack_through_focus_names_axes(rng):
    y = rng.random((7, 16, 16))
    through = np.array([spot((9, 9), 0.7 + 0.4 * abs(z)) for z in range(-3, 4)])
    merged = ci.reconstruct(y, through, **QUICK)
    assert merged.image.shape == (1, 16, 16) and any("axes" in w for w in merged.warnings)
    assert merged.verdict.cure == {"axes": "zyx"}
    for psf, axes in ((rng.random((7, 9, 9)) ** 8, None), (through, "kyx")):
        assert not any("axes" in w for w in ci.reconstruct(y, psf, axes=axes, **QUICK).warnings)


def test_a_preview_is_one_time_of_the_region(rng):
    y, psf = rng.random((3, 4, 90, 100, 2)), spot((3, 5, 5), 1)
    settings = ci.make_settings(axes="tzyxc", dark=0.1 * y[0], **GIVEN | {"max_iterations": 30})
    chunking, spoilt = ci.Chunking(region=np.s_[40:50, 30:45], time=1), np.full_like(y, np.nan)
    # Nothing counts beyond a margin of 8 pixels.
    spoilt[1, :, 32:58, 22:53] = y[1, :, 32:58, 22:53]
    part = ci.reconstruct(y, psf, settings, chunking=chunking).image
    np.testing.assert_array_equal(
        ci.reconstruct(spoilt, psf, settings, chunking=chunking).image, part
    )
    whole = ci.reconstruct(y[1:2], psf, settings).image[:, :, 40:50, 30:45]
    assert np.abs(part - whole).mean() < 0.05 * whole.mean()


@pytest.mark.parametrize(
    ("shape", "psf", "options", "message"),
    [
        ((4, 8, 8), (3, 3), {"axes": "zyx"}, "one of 3 axes.*t instead of z"),
        ((4, 8, 8), (3, 3, 3), {"axes": "czyx"}, "one letter for each of their 3"),
        ((4, 8, 8), (3, 3, 3), {"axes": "zzx"}, "own letter"),
        ((4, 8, 8), (3, 3, 3), {"axes": "cyx"}, "4 of those in a stack"),
        ((4, 8, 8), (3, 3), {"axes": "kyx"}, "a bank .* that matches k"),
        ((8, 8, 3), (3, 3), {}, "set axes"),
        ((2, 4, 8, 8), (3, 3, 3), {}, "name its axes"),
        ((4, 8, 8), (3, 3, 3), {"axes": "zyx", "voxel_size_m": (1, 1)}, "z, y and x"),
        ((4, 8, 8), (3, 3, 3), {"axes": "zyx", "prior": "tv", "band_smoothness": 1}, "2D"),
        *(
            ((4, 8, 8), (3, 3, 3), {"axes": "zyx", "prior": prior}, "2D images.*auto or tv")
            for prior in ("wavelet", "spectral-tv", "patch-dictionary", "conv-dictionary")
        ),
    ],
)
def test_what_does_not_fit_is_refused_at_once(shape, psf, options, message):
    with pytest.raises(ci.ConvinvError, match=message):
        ci.iterate(np.ones(shape), np.ones(psf), **options)
