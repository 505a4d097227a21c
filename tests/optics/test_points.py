"""PSFs measured from synthetic fields, in which every point is drawn at its exact place."""

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci


def spot(shape, centre, sigmas):
    """A Moffat profile of height 1, whose wings a Gaussian fit would miss."""
    axes = np.ogrid[tuple(map(slice, shape))]
    squares = sum(((x - at) / s) ** 2 for x, at, s in zip(axes, centre, sigmas, strict=True))
    return (1 + squares / 5) ** -3


def truth(shape, sigmas):
    psf = spot(shape, np.array(shape) // 2, sigmas)
    return psf / psf.sum()


def field(shape, sigmas, seed=0, pitch=32, height=2000):
    """Counts of points on a jittered grid, over a sloping background; and their places."""
    random = np.random.default_rng(seed)
    grid = np.mgrid[pitch // 2 : shape[-2] : pitch, pitch // 2 : shape[-1] : pitch].reshape(2, -1).T
    places = np.c_[np.full((len(grid), len(shape) - 2), shape[0] / 2), grid]
    places += random.uniform(-2, 2, places.shape)
    light = sum(random.uniform(0.3, 1) * height * spot(shape, at, sigmas) for at in places)
    return random.poisson(light + np.linspace(50, 150, shape[-1])).astype(float), places


def error(psf, sigmas):
    wanted = truth(psf.shape, sigmas)
    return np.linalg.norm(psf - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize(
    ("size", "sigmas", "shape"),
    [
        ((128, 128), (1.0, 1.0), (15, 15)),
        ((128, 128), (1.5, 2.5), (20, 24)),
        ((24, 64, 96), (2.5, 1.4, 1.4), (17, 15, 15)),
        ((16, 64, 64), (1.5, 1.4, 1.4), (31, 15, 15)),
    ],
)
def test_the_psf_is_recovered(size, sigmas, shape):
    image, places = field(size, sigmas)
    kept, psf = ci.find_points(image).kept, ci.psf_from_points(image, shape=shape)
    assert len(kept) == len(places)
    assert np.linalg.norm(kept[:, None] - places, axis=2).min(1).max() < 0.15
    assert psf.shape == shape and psf.sum() == pytest.approx(1) and psf.min() >= 0
    assert error(psf, sigmas) < 0.05
    np.testing.assert_allclose(ci.psf_width(psf), ci.psf_width(truth(shape, sigmas)), rtol=0.04)


def test_each_flaw_is_named_and_spoils_nothing():
    sigmas = (1.5, 1.5)
    image, places = field((160, 160), sigmas, seed=1)
    image += 20_000 * spot(image.shape, places[0], sigmas)
    image += 1500 * spot(image.shape, places[1] + [0, 7], sigmas)
    image += 2000 * spot(image.shape, places[2], (3.5, 3.5))
    image[tuple(np.rint(places[3]).astype(int))] = np.nan
    image += 1500 * spot(image.shape, (1, 96), sigmas)
    image[[64, 96, 128], [64, 32, 128]] = 4000
    image = np.minimum(image, 5000)
    found = ci.find_points(image)
    nearest = [
        np.linalg.norm(found.positions - at, axis=1).argmin() for at in (*places[:4], (1, 96))
    ]
    flaws = ["saturated", "crowded", "odd", "missing pixels", "at the edge"]
    assert [found.reasons[index] for index in nearest] == flaws
    assert len(found.kept) == len(places) - 4 and str(found).startswith("21 kept; rejected: ")
    assert error(ci.psf_from_points(image, (21, 21)), sigmas) < 0.03


def test_units_and_offsets_change_nothing():
    image, _ = field((96, 96), (2, 2))
    psf = ci.psf_from_points(image.astype(np.uint16))
    for other in (image * 1e-12, image - 1e4, ci.Cube(image)):
        np.testing.assert_allclose(ci.psf_from_points(other), psf, atol=1e-5)


def test_given_points_are_the_only_ones_used_and_need_not_be_exact():
    image, _ = field((96, 96), (1.2, 1.2))
    image += 3000 * spot(image.shape, (32.3, 63.6), (2.5, 2.5))
    assert error(ci.psf_from_points(image, (15, 15), points=[[34, 62]]), (2.5, 2.5)) < 0.06


def test_a_window_that_cuts_the_psf_is_warned_of():
    with pytest.warns(UserWarning, match="larger shape"):
        ci.psf_from_points(field((96, 96), (2, 2))[0], (5, 5))


def test_refusals_name_the_cure():
    image, random = field((64, 64), (1.5, 1.5))[0], np.random.default_rng(0)
    hot = random.normal(size=(64, 64)) + 500 * (random.random((64, 64)) < 0.002)
    noises = [random.poisson(mean, (200, 200)) for mean in (0.02, 0.3, 50)]
    for empty in (np.ones((32, 32)), np.full((32, 32), np.nan), hot, *noises):
        with pytest.raises(ci.ConvinvError, match="No bead or star"):
            ci.psf_from_points(empty)
    for arguments, options, cure in [
        ((image,), {"saturation": 300}, "expose for less time"),
        ((image, (5, 5, 5)), {}, r"give \(rows, cols\)"),
        ((image, (5.5, 5)), {}, "whole"),
        ((np.ones((2, 3, 9, 9)),), {}, "one channel"),
        ((ci.Cube(np.ones((3, 9, 9)), axes="cyx"),), {}, "one channel"),
        ((image,), {"points": []}, "at least one point"),
        ((image,), {"points": [[70, 3]]}, "outside the image"),
        ((image,), {"points": [[32, 0]]}, "move or remove"),
    ]:
        with pytest.raises(ci.ConvinvError, match=cure):
            ci.psf_from_points(*arguments, **options)


def diffracted(pupil, centre):
    """The image of a point through each `pupil` on an FFT's grid, by Fraunhofer diffraction."""
    ramps = [np.exp(-2j * np.pi * np.fft.fftfreq(pupil.shape[-1]) * at) for at in centre]
    return np.abs(np.fft.ifft2(pupil * np.outer(*ramps))) ** 2


def middle(wanted, shape):
    starts = (n // 2 - side // 2 for n, side in zip(wanted.shape, shape, strict=True))
    part = wanted[tuple(slice(a, a + side) for a, side in zip(starts, shape, strict=True))]
    return part / part.sum(), part.sum() / wanted.sum()


@pytest.mark.parametrize("seed", range(3))
def test_speckles_belong_to_their_star(seed):
    random, frequency = np.random.default_rng(seed), np.fft.fftfreq(128)
    phase = ndimage.gaussian_filter(random.normal(size=(128, 128)), 1.5, mode="wrap")
    pupil = (np.hypot(frequency[:, None], frequency) < 0.16) * np.exp(1.1j * phase / phase.std())
    star = diffracted(pupil, (60.3, 66.6))
    image = random.poisson(20_000 * star / star.max() + 200)
    (centre,), psf = ci.find_points(image).kept, ci.psf_from_points(image)
    wanted, enclosed = middle(diffracted(pupil, 64 + np.array([60.3, 66.6]) - centre), psf.shape)
    assert enclosed > 0.95 and np.linalg.norm(psf - wanted) < 0.06 * np.linalg.norm(wanted)
    np.testing.assert_allclose(ci.psf_width(psf), ci.psf_width(wanted), rtol=0.03)


@pytest.mark.parametrize("count", [1, 6])
def test_widefield_beads_keep_their_cones_and_not_their_neighbours(count):
    random, frequency = np.random.default_rng(count), np.fft.fftfreq(160)
    radius = np.hypot(frequency[:, None], frequency) / 0.2

    def bead(depth, *centre):
        defocus = (np.arange(21) - depth)[:, None, None] * radius**2
        return diffracted((radius < 1) * np.exp(1.5j * defocus), centre)

    places = np.array([[48, 48], [20, 24], [22, 70], [74, 20], [76, 52], [56, 78]])[:count]
    places = np.c_[np.full(count, 10), places] + random.uniform(-1, 1, (count, 3))
    light = sum(random.uniform(0.5, 1) * bead(*place) for place in places)[:, :96, :96]
    stack = random.poisson(5000 * light / light.max() + 100)
    psf = ci.psf_from_points(stack)
    wanted, enclosed = middle(bead(10, 80, 80), psf.shape)
    assert len(ci.find_points(stack).kept) == count and enclosed > 0.85
    assert np.linalg.norm(psf - wanted) < 0.08 * np.linalg.norm(wanted)
    np.testing.assert_allclose(psf.sum((1, 2)), wanted.sum((1, 2)), rtol=0.15)


def test_wings_survive_a_sloping_sky_hot_pixels_and_a_saturated_star():
    image, _ = field((192, 192), (2, 2), pitch=48, height=20_000)
    image += 500_000 * spot(image.shape, (96, 96), (2, 2))
    image[np.random.default_rng(0).random(image.shape) < 1e-3] = 9000
    psf = ci.psf_from_points(np.minimum(image, 65535), (41, 41))
    wings = np.hypot(*np.mgrid[-20:21, -20:21]) > 8
    assert psf[wings].sum() == pytest.approx(truth(psf.shape, (2, 2))[wings].sum(), rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_nebula_is_no_halo(seed):
    image, _ = field((192, 192), (1.5, 1.5), seed, pitch=96, height=6000)
    nebula = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=image.shape), 25)
    psf = ci.psf_from_points(image + 60 * nebula / nebula.std())
    assert error(psf, (1.5, 1.5)) < 0.1


def test_a_real_widefield_bead_has_the_same_flux_in_every_plane(shared):
    with np.load(shared / "data/measured/widefield_bead.npz") as bead:
        sums = ci.psf_from_points(bead["measurements"]).sum((1, 2))
    assert len(sums) == 25 and sums.min() > 0.7 * sums.max()


def test_real_stars_give_the_instruments_psf(shared):
    with np.load(shared / "data/measured/spitzer_stars.npz") as stars:
        for image in stars["fields"]:
            psf = ci.psf_from_points(image, shape=(21, 21))
            assert np.corrcoef(psf.ravel(), stars["psf"].ravel())[0, 1] > 0.97


def test_real_beads_agree_with_each_other(shared):
    with np.load(shared / "data/measured/confocal.npz") as stacks:
        beads = stacks["beads"]
    kept = ci.find_points(beads).kept
    first, second = (ci.psf_from_points(beads, (15, 31, 31), half) for half in (kept[:2], kept[2:]))
    assert len(kept) == 4 and np.linalg.norm(first - second) < 0.15 * np.linalg.norm(first)


def test_a_flat_top_is_measured_through_its_middle():
    disc = np.clip(5.5 - np.hypot(*np.mgrid[-8:9, -8:9]), 0, 1)
    assert ci.psf_width(disc) == pytest.approx((10, 10))
