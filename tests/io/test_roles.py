import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.io.roles import propose

IMAGE = np.random.default_rng(0).random((40, 48))
SPOT = np.pad([[1.0]], ((20, 19), (24, 23))) + 1e-4
STACK, BANK = np.stack([IMAGE] * 3), np.ones((3, 2, 40, 48))
M = "measurements"


@pytest.mark.parametrize(
    "files",
    [
        {"a": (STACK, M), "b": (BANK, "psf")},
        {"a": (SPOT, "psf"), "b": (IMAGE, M)},
        {"a": (IMAGE[:7, :7], "psf"), "b": (IMAGE, M), "darkfield": (IMAGE[:30], None)},
        {"night": (STACK, M), "other_night": (STACK, None)},
        {"y": (IMAGE, M), "Dark_2s": (IMAGE, "dark"), "ground_truth": (IMAGE, "truth")},
        {"b_raw": (IMAGE, M), "a_psf": (SPOT, None), "b_psf": (SPOT, "psf")},
    ],
)
def test_roles_follow_names_and_then_contents(files, tmp_path):
    for name, (data, _) in files.items():
        np.save(tmp_path / f"{name}.npy", data)
    parts, unread = propose([tmp_path])
    assert {part.name: part.role for part in parts} == {k: v[1] for k, v in files.items()}
    assert not unread


def test_numbered_frames_are_one_stack_and_a_bad_file_is_named(tmp_path):
    for number in (1, 2, 10):
        np.save(tmp_path / f"frame_{number}.npy", number * IMAGE)
    ci.write_cube(tmp_path / "lens.hdr", ci.Cube(STACK, metadata={"role": "psf"}))
    (tmp_path / "broken.fits").write_bytes(b"")
    (frames, lens), (unread,) = propose([tmp_path])
    np.testing.assert_array_equal(frames.read().data, [IMAGE, 2 * IMAGE, 10 * IMAGE])
    assert (frames.role, lens.role) == (M, "psf") and "broken.fits" in unread


def test_one_file_may_hold_a_whole_problem(tmp_path):
    np.savez(tmp_path / "all.npz", truth=STACK[:2], psf=BANK, y=STACK, sizes=np.ones(3))
    shapes = {part.role: part.read().data.shape for part in propose([tmp_path / "all.npz"])[0]}
    assert shapes == {"truth": (2, 40, 48), "psf": BANK.shape, M: STACK.shape}


def test_a_folder_with_no_image_is_refused(tmp_path):
    with pytest.raises(ci.ConvinvError, match="no image"):
        propose([tmp_path])
