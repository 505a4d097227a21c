import dask.array as da
import numpy as np
import pytest
from scipy import signal

import napari_convinv as ci
from napari_convinv.learning.atoms import dct_atoms, unit_atoms
from napari_convinv.learning.ksvd import ksvd, omp
from napari_convinv.learning.training import train

KINDS = ["patch", "convolutional"]
QUICK = {"iterations": 3, "atom_size": 3, "atom_count": 5}


def test_pursuit_equals_the_textbook_algorithm(random):
    atoms, patches = unit_atoms(random.standard_normal((30, 12))), random.standard_normal((20, 12))
    for patch, chosen, values in zip(patches, *omp(patches, atoms, 5), strict=True):
        picks, rest = [], patch
        for _ in range(5):
            picks.append(np.argmax(np.abs(atoms @ rest)))
            fitted = np.linalg.lstsq(atoms[picks].T, patch)[0]
            rest = patch - fitted @ atoms[picks]
        assert list(chosen) == picks
        assert np.allclose(values, fitted)


def test_pursuit_stops_once_a_patch_is_coded():
    chosen, values = omp(np.array([[0, 2.0, 0], [0, 0, 0]]), np.eye(3), 3)
    assert chosen.tolist() == [[1, -1, -1], [-1, -1, -1]]
    assert values.tolist() == [[2, 0, 0], [0, 0, 0]]


def test_ksvd_recovers_a_planted_dictionary(random):
    planted = unit_atoms(random.standard_normal((40, 20)))
    codes = random.permuted(np.tile(np.arange(40) < 3, (2000, 1)), axis=1)
    patches = codes * random.standard_normal(codes.shape) @ planted
    patches = (patches + 0.01 * random.standard_normal(patches.shape)).astype(np.float32)
    rounds = ksvd(patches, patches[:40], 3)
    _, atoms = [next(rounds) for _ in range(60)][-1]
    assert np.mean(np.abs(planted @ atoms.T).max(axis=1) > 0.99) >= 0.9


@pytest.mark.parametrize("depth", [1, 2])
def test_training_recovers_planted_filters(random, depth):
    planted = unit_atoms(random.standard_normal((3, depth, 4, 4)))
    spikes = random.standard_normal((3, 3, 4, 32, 32)) * (random.random((3, 3, 4, 32, 32)) < 0.01)
    spectra = np.fft.fftn(spikes, axes=(2, 3, 4)) * np.fft.fftn(planted, (4, 32, 32), (1, 2, 3))
    cubes = list(np.fft.ifftn(spectra.sum(axis=1), axes=(1, 2, 3)).real)
    sizes = {"atom_count": 3, "atom_size": 8, "atom_depth": 2 * depth - 1}
    atoms = ci.learn_dictionary(cubes, kind="convolutional", whitening=0, highpass=0, **sizes)
    matches = [max(np.abs(signal.correlate(a, true)).max() for a in atoms) for true in planted]
    assert min(matches) > 0.98


@pytest.mark.parametrize("kind", KINDS)
def test_training_lowers_its_cost_whatever_the_unit(random, kind):
    image = random.standard_normal((40, 40)).cumsum(0).cumsum(1)
    steps = [step for step in train(image, kind=kind, atom_size=4, iterations=12) if step.iteration]
    assert [step.iteration for step in steps] == list(range(1, 13))
    assert steps[-1].cost < steps[1].cost < 1
    assert np.allclose(np.sum(steps[-1].atoms ** 2, axis=(1, 2, 3)), 1, atol=1e-5)
    tiny = ci.learn_dictionary(image * 2.0**-80, kind=kind, atom_size=4, iterations=12)
    assert np.array_equal(tiny, steps[-1].atoms)


@pytest.mark.parametrize("kind", KINDS)
def test_depth_follows_how_alike_the_bands_are(random, kind):
    unlike = random.random((4, 12, 13))
    alike = unlike[0] + 0.1 * unlike
    assert ci.learn_dictionary(unlike, kind=kind, **QUICK).shape == (5, 1, 3, 3)
    assert ci.learn_dictionary([alike, alike[:3, :9]], kind=kind, **QUICK).shape == (5, 3, 3, 3)
    assert ci.learn_dictionary(alike, kind=kind, correlated_bands=False, **QUICK).shape[1] == 1


@pytest.mark.parametrize("kind", KINDS)
def test_only_crops_of_a_huge_cube_are_read(kind):
    read = []

    class Huge:
        shape = (3, 10**6, 10**6)

        def __getitem__(self, window):
            read.append([part.stop - part.start for part in window])
            return np.random.default_rng(len(read)).random(read[-1])

    ci.learn_dictionary(Huge(), kind=kind, correlated_bands=True, crops=4, crop_size=16, **QUICK)
    assert read == [[3, 16, 16]] * 4


@pytest.mark.parametrize("kind", KINDS)
def test_missing_values_integers_lazy_and_tiny_images_train(random, kind):
    holed = np.where(random.random((2, 9, 9)) < 0.1, np.nan, random.random((2, 9, 9)))
    holed[1] = np.nan
    counts = random.integers(0, 255, (9, 9), np.uint8)
    for cubes in (holed, counts, ci.Cube(da.from_array(holed)), np.array([[0, 1.0]])):
        atoms = ci.learn_dictionary(cubes, kind=kind, iterations=2)
        assert np.isfinite(atoms).all() and atoms.any()


@pytest.mark.parametrize(
    ("cubes", "options", "words"),
    [
        ([], {}, "nothing to train on"),
        (np.ones((8, 8)), {}, "flat"),
        (np.full((2, 8, 8), np.nan), {}, "flat or all NaN"),
        (np.ones((2, 2, 8, 8)), {}, r"\(2, 2, 8, 8\)"),
        (np.eye(8) * 1j, {}, "complex"),
        (np.eye(8), {"atom_size": 9}, "1 x 9 x 9 do not fit an image of 1 x 8 x 8"),
        (np.eye(8), {"size": 3}, "no setting 'size'"),
        (np.eye(8), {"atom_count": 10**8}, "GB of memory"),
    ],
)
def test_refusals(cubes, options, words):
    with pytest.raises(ci.ConvinvError, match=words):
        ci.learn_dictionary(cubes, **options)


def test_cosine_start_is_orthogonal_when_square_and_complete_when_larger():
    square = dct_atoms((2, 3, 4), 24).reshape(24, -1)
    assert np.allclose(square @ square.T, np.eye(24))
    assert np.linalg.matrix_rank(dct_atoms((1, 4, 4), 30).reshape(30, -1)) == 16
