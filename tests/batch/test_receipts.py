"""A rerun loses nothing, and skips only what it can show to be done."""

import importlib
import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, Checkpoint, run_batch
from napari_convinv.batch.receipts import Receipt
from napari_convinv.io import Selection
from napari_convinv.solver.settings import make_settings

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = make_settings(prior="tv", weight=0.01, max_iterations=2)
OTHER = make_settings(QUICK, weight=0.02)
STACK, BLUR = np.kron(np.eye(2), np.ones((16, 16)))[None], np.full((2, 2), 0.25)
TILES = BatchOptions(tile=16, overlap=4, format="npz", workers=1)


@pytest.fixture(autouse=True)
def _work_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(source, settings=QUICK, options=None, psf=BLUR, **more):
    """The last event of a batch into the folder "out"."""
    return list(run_batch(source, psf, "out", settings, options, **more))[-1]


def told(event):
    return event.status, event.path and event.path.name


def files(folder="out"):
    found = (path for path in Path(folder).rglob("*") if ".convinv" not in path.parts)
    return {path: path.read_bytes() for path in found if path.is_file()}


@pytest.mark.parametrize("ending", ["ome.tif", "ome.zarr", "hdr"])
def test_a_result_that_the_user_changed_is_kept_and_an_emptied_one_is_redone(ending):
    options = BatchOptions(format=ending)
    path = run(STACK, options=options).path
    edited = ci.read_cube(path)
    ci.write_cube(path, ci.Cube(np.array(edited.data) + 1, metadata=edited.metadata))
    mine = files()
    for settings in (QUICK, OTHER):
        assert "--overwrite" in run(STACK, settings, options).message and files() == mine
    assert told(run(STACK, options=BatchOptions(format=ending, overwrite=True)))[0] == "done"
    for file in files():
        file.write_bytes(b"")
    assert told(run(STACK, options=options)) == ("done", path.name)
    assert run(STACK, options=options).status == "skipped"


def test_a_file_that_appears_during_the_work_is_kept():
    Path("out").mkdir()
    for event in run_batch(STACK, BLUR, "out", QUICK):
        if event.stage == "Starting":
            Path("out/result.ome.tif").write_text("mine")
    assert event.status == "failed" and Path("out/result.ome.tif").read_text() == "mine"


def test_a_kill_between_a_result_and_its_receipt_needs_no_overwrite(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Receipt, "sign", lambda receipt: None)
        run(STACK)
    assert told(run(STACK)) == ("done", "result.ome.tif")


def test_files_of_one_name_keep_their_results_apart():
    for scale, name in enumerate(("a/night", "b/night", "b/night-2"), 1):
        ci.write_cube(f"{name}.npz", scale * STACK)
    assert told(run("a/night.npz")) == ("done", "night.ome.tif")
    first = files()
    assert told(run(["b/night-2.npz", "b/night.npz"]))[0] == "done"
    assert first.items() < files().items() and len(files()) == 3
    assert told(run("b/night.npz")) == ("skipped", "night-3.ome.tif")
    assert told(run("b/night.npz", OTHER)) == ("done", "night-3.ome.tif")
    assert told(run("a/night.npz")) == ("skipped", "night.ome.tif")


def test_datasets_of_one_file_keep_their_results_apart():
    np.savez("both.npz", a=STACK, b=2 * STACK)
    names = [run("both.npz", selection=Selection(dataset=key)).path.name for key in "aba"]
    assert names == ["both.ome.tif", "both-2.ome.tif", "both.ome.tif"]


def test_arrays_keep_their_results_apart():
    assert told(run(STACK)) == ("done", "result.ome.tif")
    assert told(run(2 * STACK)) == ("done", "result-2.ome.tif")
    assert told(run(STACK)) == ("skipped", "result.ome.tif")
    assert told(run(2 * STACK, OTHER)) == ("done", "result-2.ome.tif")
    assert told(run(3 * STACK, name="../cells [1]")) == ("done", "_cells_1_.ome.tif")
    assert told(run(4 * STACK, options=BatchOptions(overwrite=True))) == ("done", "result.ome.tif")


def test_a_project_that_is_moved_is_still_done(monkeypatch):
    ci.write_cube("old/in/a.npz", STACK)
    list(run_batch("old/in", BLUR, "old/out", QUICK))
    monkeypatch.chdir(shutil.copytree("old", "new", copy_function=shutil.copy))
    assert told(run("in")) == ("skipped", "a.ome.tif")
    os.rename("in", "renamed")
    assert told(run("renamed", OTHER)) == ("done", "a.ome.tif")


@pytest.mark.parametrize("opened", [lambda store: store, da.from_zarr])
def test_new_values_in_a_lazy_array_are_noticed(opened):
    store = zarr.create_array("in.zarr", data=STACK, chunks=(1, 8, 8))
    first = ci.read_cube(run(opened(store)).path).data
    assert run(opened(store)).status == "skipped"
    store[:, 8:] *= 2
    event = run(opened(store))
    assert event.status == "done" and ci.read_cube(event.path).data.sum() > 1.5 * first.sum()


def test_new_values_under_an_old_size_and_date_are_noticed():
    for scale in (1, 2):
        np.save("a.npy", scale * STACK)
        os.utime("a.npy", (1e9, 1e9))
        assert told(run("a.npy")) == ("done", "a.ome.tif")


def test_a_new_pixel_size_is_noticed():
    for size in (1e-6, 2e-6):
        event = run(ci.Cube(STACK, pixel_size_m=size))
        assert ci.read_cube(event.path).pixel_size_m == pytest.approx(size)
    for size in (3e-6, 4e-6):
        event = run(STACK, psf=ci.Cube(BLUR, pixel_size_m=size))
        assert ci.read_cube(event.path).pixel_size_m == pytest.approx(size)


def test_a_denoiser_is_never_taken_to_be_unchanged(monkeypatch):
    monkeypatch.syspath_prepend(".")

    def settings(factor):
        Path("my_denoiser.py").write_text(f"def denoise(cube):\n    return cube * {factor}\n")
        importlib.invalidate_caches()
        module = importlib.reload(importlib.import_module("my_denoiser"))
        return make_settings(prior=module.denoise, weight=0.01, max_iterations=2)

    for factor in (0.5, 0.25):
        assert told(run(STACK, settings(factor))) == ("done", "result.ome.tif")
    list(Checkpoint("run", STACK, BLUR, settings(0.5)).states())
    assert Checkpoint("run", STACK, BLUR, settings(0.5)).resumed
    with pytest.raises(ci.ConvinvError, match="other settings"):
        Checkpoint("run", STACK, BLUR, settings(0.25))


@pytest.fixture
def version_1():
    """Folders that version 1 wrote: STACK "whole", and 2 * STACK "tiled" with one tile done."""

    def unpack(name):
        shutil.unpack_archive(FIXTURES / "batches_v1.zip")
        os.rename(name, "out")
        for result in Path("out").glob("*.npz"):
            os.utime(result, (1e9, 1e9))

    return unpack


def test_a_result_of_version_1_is_skipped_and_replaced_by_its_own_source_only(version_1):
    version_1("whole")
    options, before = BatchOptions(format="npz"), files()
    assert "not known to come from" in run(2 * STACK, options=options).message
    assert run(STACK, options=options).status == "skipped" and files() == before
    assert told(run(STACK, OTHER, options)) == ("done", "result.npz")


def test_a_result_of_version_1_that_was_written_to_since_is_kept(version_1):
    version_1("whole")
    os.utime("out/result.npz", (4e9, 4e9))
    assert "--overwrite" in run(STACK, OTHER, BatchOptions(format="npz")).message


def test_tiles_of_version_1_are_kept(version_1):
    version_1("tiled")
    events = list(run_batch(2 * STACK, BLUR, "out", QUICK, TILES))
    assert events[-1].status == "done"
    assert "Choosing the regularisation weight" not in {event.stage for event in events}
    assert min(event.done for event in events if event.stage == "Solving tiles") >= 1


def test_receipt_of_version_1_opens():
    receipt = Receipt(Path("a.npz"), "")
    receipt.folder.mkdir(parents=True)
    shutil.copy(FIXTURES / "receipt_v1.json", receipt.file)
    assert receipt.saved().key == "0123456789abcdef" * 4
    receipt.file.write_text('{"version": 3, "key": ""}')
    with pytest.raises(ci.ConvinvError, match="newer release"):
        receipt.is_done()
