"""What each release saved opens in this one. The files were written by those releases' own code."""

import json
import shutil

import numpy as np
import pytest
import tifffile

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, Checkpoint, run_batch
from napari_convinv.batch.receipts import Receipt
from napari_convinv.batch.upgrade import upgrade_tile_calibration
from napari_convinv.estimation.choices import prior_checksum
from napari_convinv.priors import PRIORS

QUICK = ci.make_settings(prior="tv", weight_rule="noise", max_iterations=30)
WHOLE = BatchOptions(format="npz", workers=1)
TILES = BatchOptions(format="npz", workers=1, tile=24, overlap=8)


def first_iteration(checkpoint):
    return min(state.iteration for state in checkpoint.states() if state.iteration)


def test_an_adaptive_runs_checkpoint_with_a_snapshot_of_version_2(saved, fixtures, tmp_path):
    problem = saved.frames[:, :16, :16], saved.bank
    settings = ci.make_settings(max_iterations=12, tolerance=0, calibrate=saved.shifts)
    checkpoint = Checkpoint(
        shutil.copy(fixtures / "checkpoint_snapshot_v2.npz", tmp_path), *problem, settings
    )
    assert first_iteration(checkpoint) == 6
    result = checkpoint.run.result()
    assert result.iterations == 12 and result.calibration == ci.Calibration.from_table(saved.shifts)
    expected = ci.reconstruct(*problem, settings).image
    assert np.std(result.image - expected) < 0.1 * problem[0].std()


def test_a_checkpoint_with_a_background_in_a_snapshot_of_version_4(saved, fixtures, tmp_path):
    settings = ci.make_settings(max_iterations=12, tolerance=0, background=90)
    path = shutil.copy(fixtures / "checkpoint_snapshot_v4.npz", tmp_path)
    checkpoint = Checkpoint(path, saved.frames[0, :16, :16] + 100, saved.psf, settings)
    assert first_iteration(checkpoint) == 6
    assert checkpoint.run.result().background == pytest.approx(90)


def test_a_tiled_runs_checkpoint_with_a_snapshot_of_version_3(saved, fixtures, tmp_path):
    problem, chunking = (
        (saved.frames, saved.bank, ci.make_settings(QUICK, weight=1)),
        TILES.chunking,
    )
    path = shutil.copy(fixtures / "checkpoint_snapshot_v3.npz", tmp_path)
    checkpoint = Checkpoint(path, *problem, chunking=chunking)
    assert first_iteration(checkpoint) == 36
    expected = ci.reconstruct(*problem, chunking=chunking).image
    np.testing.assert_allclose(checkpoint.run.result().image, expected, atol=0.1)


def test_a_checkpoint_goes_on_under_the_boundary_that_it_began_with(saved, tmp_path):
    cube = ci.Cube(saved.frames, metadata={"boundary": "periodic"})
    list(
        Checkpoint(
            tmp_path / "run", cube, saved.bank, ci.make_settings(QUICK, boundary="open")
        ).states()
    )
    assert Checkpoint(tmp_path / "run", cube, saved.bank, QUICK).run.settings.boundary == "open"


def test_choices_of_version_1_give_their_weight(saved, fixtures):
    settings = ci.load_settings(fixtures / "choices_v1.json")
    assert ci.reconstruct(2 * saved.frames, saved.bank, settings).weight == pytest.approx(50.329043)


def test_saved_choices_know_each_prior_by_these_checksums():
    released = {
        "auto": 4220638899,
        "tv": 3174137920,
        "spectral-tv": 4000734340,
        "wavelet": 3438534245,
        "dct": 3678803422,
        "patch-dictionary": 880400541,
        "conv-dictionary": 2707623328,
        "denoiser": 2399084536,
    }
    assert {name: prior_checksum(PRIORS[name]()) for name in released} == released


@pytest.fixture
def folders(fixtures, tmp_path):
    """Version 2 left "whole" finished, and "tiled" and "named" with one chunk done."""
    shutil.unpack_archive(fixtures / "batches_v2.zip", tmp_path)
    return tmp_path


def test_a_result_with_a_receipt_of_version_2_is_skipped(saved, folders):
    assert Receipt(folders / "whole/result.npz", "").saved().version == 2
    *_, event = run_batch(saved.frames, saved.bank, folders / "whole", QUICK, WHOLE)
    assert event.status == "skipped"


@pytest.mark.parametrize("name", ["tiled", "named"])
def test_chunks_and_a_tile_calibration_of_version_2_are_kept(saved, folders, name):
    if name == "tiled":
        psf, settings, options = saved.bank, ci.make_settings(QUICK, calibrate=saved.shifts), TILES
    else:
        psf, settings, options = saved.psf, ci.make_settings(QUICK, axes="tyx"), WHOLE
    (piece,) = (np.load(path) for path in (folders / name).rglob("image.npy"))
    events = list(run_batch(saved.frames, psf, folders / name, settings, options))
    assert (
        min(event.done for event in events if event.stage in ("Solving tiles", "Solving pieces"))
        >= 1
    )
    result = ci.read_cube(events[-1].path)
    np.testing.assert_array_equal(result.data[: len(piece), :16, :16], piece[:, :16, :16])
    assert result.data[..., -1, -1].any() and result.metadata["record"]["weight"] > 0


def test_a_tile_calibration_of_version_1(fixtures, tmp_path):
    shutil.copy(fixtures / "tile_calibration_v1.npz", tmp_path / "calibration.npz")
    upgrade_tile_calibration(tmp_path, store := {})
    guide = store["guide-t0-c0"]
    assert (store["estimates-0"].weight, guide.image.shape, guide.dark_sides) == (
        0.5,
        (2, 3, 3),
        (False,) * 4,
    )
    assert [each.message for each in guide.diagnostics] == ["A warning."]


def test_a_geotiff_that_records_a_flat_field(fixtures):
    path = fixtures / "geotiff_with_flat_v1.tif"
    cube = ci.read_cube(path)
    assert cube.data.shape == (2, 8, 8) and cube.data.sum() == pytest.approx(1254.3511)
    assert cube.header["map"]["crs"] == "EPSG:32633" and ci.load_settings(path).flat.shape == (8, 8)


@pytest.mark.parametrize("name", ["flat", "dark", "dead_pixels"])
@pytest.mark.parametrize("bands", [1, 2])
def test_today_such_a_geotiff_opens_in_tifffile_too(saved, fixtures, tmp_path, name, bands):
    like, array = ci.read_cube(fixtures / "geotiff_with_flat_v1.tif"), 1.0 - np.eye(8)
    result = ci.reconstruct(
        like.data, saved.bank[:, :bands], QUICK, max_iterations=1, **{name: array}
    )
    ci.write_cube(tmp_path / "a.tif", ci.result_cube(result, like))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), result.image.squeeze())
    np.testing.assert_array_equal(getattr(ci.load_settings(tmp_path / "a.tif"), name), array)


def test_work_of_a_newer_release_is_refused(saved, fixtures):
    snapshot = dict(np.load(fixtures / "checkpoint_snapshot_v3.npz"))
    newer = json.loads(snapshot["result/0:record"].item()) | {"version": 2}
    for change in ({"version": np.array(5)}, {"result/0:record": np.array(json.dumps(newer))}):
        with pytest.raises(ci.ConvinvError, match="newer release"):
            ci.Reconstruction(
                saved.frames, saved.bank, QUICK, snapshot | change, chunking=TILES.chunking
            )
