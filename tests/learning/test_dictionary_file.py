from pathlib import Path

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.learning import atom_mosaic
from napari_convinv.learning.dictionary_file import diagnose_training

FIXTURE = Path(__file__).parents[1] / "fixtures" / "dictionary_v1.npz"
HEADER = {"format": "napari-convinv dictionary", "version": 1}


def test_version_1_opens():
    assert np.array_equal(ci.load_dictionary(FIXTURE), np.arange(24).reshape(2, 2, 2, 3))


def test_a_prior_is_warned_where_it_differs_from_the_training():
    assert not any(
        diagnose_training(ci.ConvDictionary(dictionary=FIXTURE, whitening=0.5, highpass=2))
    )
    whitening, highpass = diagnose_training(ci.ConvDictionary(dictionary=FIXTURE))
    assert (whitening.fix, highpass.fix) == ({"whitening": 0.5}, {"highpass": 2})
    settings = ci.Settings(prior=ci.ConvDictionary(dictionary=FIXTURE))
    run = ci.Reconstruction(np.ones((1, 16, 16)), np.ones((1, 4, 3, 3)) / 9, settings)
    assert whitening.message in run.warnings
    (kind,) = diagnose_training(ci.PatchDictionary(dictionary=FIXTURE))
    assert "convolutional atoms" in kind.message


def test_round_trip_keeps_the_name_and_refuses_to_overwrite_on_request(tmp_path, random):
    atoms, path = random.random((3, 4, 5), np.float32), tmp_path / "atoms.dictionary"
    ci.save_dictionary(path, atoms)
    with pytest.raises(ci.ConvinvError, match="exists"):
        ci.save_dictionary(path, 2 * atoms, overwrite=False)
    assert np.array_equal(ci.load_dictionary(path), atoms[:, None])


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ({"cube": np.ones((2, 2, 2))}, "not a dictionary"),
        (HEADER | {"atoms": np.array([{"a": 1}], object)}, "not a dictionary"),
        (HEADER | {"version": 2}, "version 2"),
        (HEADER | {"atoms": np.full((1, 1, 2, 2), np.nan)}, "NaN"),
        (HEADER | {"atoms": np.ones(4)}, r"shape \(4,\)"),
    ],
)
def test_wrong_files_are_refused(tmp_path, contents, words):
    np.savez(tmp_path / "wrong.npz", **contents)
    with pytest.raises(ci.ConvinvError, match=words):
        ci.load_dictionary(tmp_path / "wrong.npz")


def test_missing_and_cut_files_are_refused(tmp_path):
    with pytest.raises(ci.ConvinvError, match="Cannot read"):
        ci.load_dictionary(tmp_path / "cut.npz")
    for length in range(0, FIXTURE.stat().st_size, 50):
        (tmp_path / "cut.npz").write_bytes(FIXTURE.read_bytes()[:length])
        with pytest.raises(ci.ConvinvError, match="damaged"):
            ci.load_dictionary(tmp_path / "cut.npz")


def test_mosaic_shows_each_atom_at_its_own_scale_with_slices_side_by_side():
    atoms = np.array([[[[2.0]], [[-1.0]]], [[[0.0]], [[-8.0]]]])
    assert atom_mosaic(atoms)[1::2, 1:-1].tolist() == [[1, 0.25], [0.5, 0]]


def test_the_command_trains_a_file_that_reconstruct_uses(tmp_path, monkeypatch, capsys, random):
    monkeypatch.chdir(tmp_path)
    cubes = [random.random((16, 16)) for _ in range(2)]
    for name, array in zip(("a", "b", "psf"), (*cubes, np.ones((3, 3)) / 9), strict=True):
        np.save(name, array)
    learn = ["learn", "a.npy", "b.npy", "-o", "d.npz", "--kind=convolutional"]
    learn += ["--atom-size=4", "--iterations=3"]
    assert main(learn) == 0
    expected = ci.learn_dictionary(cubes, kind="convolutional", atom_size=4, iterations=3)
    assert np.array_equal(ci.load_dictionary("d.npz"), expected)
    assert main(learn) == 1
    assert "exists" in capsys.readouterr().err
    use = "reconstruct a.npy --psf psf.npy -o x.npz --prior conv-dictionary --dictionary d.npz"
    assert main([*use.split(), "--max-iterations", "2", "--highpass", "1"]) == 0
    assert "set highpass to 5" in capsys.readouterr().err
    assert ci.read_cube("x.npz").data.shape == (1, 16, 16)


def test_an_interrupted_command_saves_the_atoms_so_far(tmp_path, monkeypatch, random):
    from napari_convinv.cli import learn

    def interrupted(*arguments, train=learn.train, **options):
        for progress in train(*arguments, **options):
            if progress.iteration == 3:
                raise KeyboardInterrupt
            yield progress

    monkeypatch.setattr(learn, "train", interrupted)
    np.save(tmp_path / "a.npy", image := random.random((16, 16)))
    assert main(["learn", str(tmp_path / "a.npy"), "-o", str(tmp_path / "d.npz")]) == 130
    assert np.array_equal(
        ci.load_dictionary(tmp_path / "d.npz"), ci.learn_dictionary(image, iterations=2)
    )
