import signal
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv import compiled
from napari_convinv.batch import BatchOptions, run_batch, sweep, tasks, vary
from napari_convinv.cli import main
from napari_convinv.io import Selection
from napari_convinv.solver.settings import make_settings


def statuses(events):
    return {event.name: event.status for event in events if event.status != "running"}


def test_folder_equals_single_runs(folder, psf, settings, ends, tmp_path):
    bank = ci.Cube(psf, wavelengths_nm=[500, 600])
    events = ends(run_batch(folder, bank, tmp_path / "out", settings))
    assert sorted(event.done for event in events.values()) == [1, 2, 3]
    for name, event in events.items():
        alone = ci.reconstruct(np.load(folder / f"{name}.npy"), psf, settings)
        saved = ci.read_cube(event.path)
        np.testing.assert_allclose(saved.data, alone.image, atol=1e-5)
        assert saved.wavelengths_nm.tolist() == [500, 600]
        assert saved.metadata["record"]["weight"] == pytest.approx(alone.weight)


def test_rerun_skips_only_what_is_unchanged(folder, psf, settings, tmp_path):
    def again(psf=psf, settings=settings, **options):
        found = statuses(run_batch(folder, psf, tmp_path / "out", settings, **options))
        return "".join(found[name][0] for name in sorted(found))

    assert again() == "ddd"
    assert again() == "sss"
    np.save(folder / "a1.npy", 2 * np.load(folder / "a1.npy"))
    (tmp_path / "out" / "a2.ome.tif").unlink()
    assert again() == "sdd"
    assert again(options=BatchOptions(overwrite=True)) == "ddd"
    for change in (
        {"psf": psf * 2},
        {"settings": make_settings(settings, isotropic=False)},
        {"settings": make_settings(settings, dark=np.zeros((32, 32)))},
        {"selection": Selection(binning=2)},
    ):
        assert again(**change) == "ddd"
        assert again(**change) == "sss"


def test_new_data_behind_an_envi_header_is_noticed(psf, scene, settings, tmp_path):
    ci.write_cube(tmp_path / "a.hdr", ci.simulate(scene(), psf))
    arguments = tmp_path / "a.hdr", psf, tmp_path / "out", settings
    assert statuses(run_batch(*arguments)) == {"a": "done"}
    (2 * np.fromfile(tmp_path / "a.img")).tofile(tmp_path / "a.img")
    assert statuses(run_batch(*arguments)) == {"a": "done"}


def test_a_psf_file_is_read_as_a_single_run_reads_it(folder, psf, settings, ends, tmp_path):
    np.savez(folder / "psf.npz", bank=psf, other=2 * psf)
    np.save(tmp_path / "psf.npy", psf)
    flags = ["--psf", folder / "psf.npz", "--psf-dataset", "bank", "--binning", 2]
    flags += ["--prior", "tv", "--weight-rule", "noise", "--max-iterations", 20, "-o"]
    assert main(list(map(str, ["reconstruct", folder / "a0.npy", *flags, tmp_path / "a.npy"]))) == 0
    assert main(list(map(str, ["batch", folder, *flags, tmp_path / "out"]))) == 0
    places = folder / "a0.npy", tmp_path / "psf.npy", tmp_path / "python"
    event = ends(run_batch(*places, settings, selection=Selection(binning=2)))["a0"]
    for path in (tmp_path / "out" / "a0.ome.tif", event.path):
        np.testing.assert_allclose(ci.read_cube(path).data, np.load(tmp_path / "a.npy"), atol=1e-5)


def test_items_that_disagree_with_the_settings_are_flagged(psf, scene, settings, ends, tmp_path):
    stack = ci.Cube(scene(), pixel_size_m=2e-6, metadata={"boundary": "periodic"})
    stated = make_settings(settings, weight=0.01)
    event = ends(run_batch(stack, ci.Cube(psf, pixel_size_m=1e-6), tmp_path, stated))["result"]
    for cure in ("psf_pixel_ratio to 0.5", "boundary to periodic"):
        assert cure in " ".join(event.warnings)


def test_bad_files_are_reported_and_the_rest_go_on(folder, psf, settings, ends, tmp_path):
    (folder / "cut.npy").write_bytes((folder / "a0.npy").read_bytes()[:500])
    np.save(folder / "three.npy", np.ones((3, 32, 32)))
    np.save(folder / "void.npy", np.full((2, 32, 32), np.nan))
    (folder / "notes.txt").write_text("not an image")
    events = ends(run_batch(folder, psf, tmp_path / "out", settings))
    failed = {name: event.message for name, event in events.items() if event.status == "failed"}
    assert set(failed) == {"cut", "three", "void"} and len(events) == 6
    assert "3 measurements" in failed["three"] and "NaN" in failed["void"]
    assert len(list((tmp_path / "out").glob("*.ome.tif"))) == 3


def test_a_file_that_no_batch_wrote_is_kept(folder, psf, settings, ends, tmp_path):
    mine = tmp_path / "out" / "a0.ome.tif"
    mine.parent.mkdir()
    mine.write_text("mine")
    assert "exists" in ends(run_batch(folder, psf, mine.parent, settings))["a0"].message
    assert mine.read_text() == "mine"


def test_each_image_in_a_folder_is_one_item(folder, psf, settings):
    stack = np.load(folder / "a0.npy")
    for name in ("a0.h5", "pair.hdr", "store.ome.zarr"):
        ci.write_cube(folder / name, stack)
    ci.write_cube(folder / "bank.npz", psf)
    for status in ("done", "skipped"):
        found = statuses(run_batch(folder, folder / "bank.npz", folder / "out", settings))
        assert found == dict.fromkeys(["a0.h5", "a0.npy", "a1", "a2", "pair", "store"], status)


@pytest.mark.parametrize("in_file", [False, True])
def test_time_series(folder, psf, settings, ends, tmp_path, in_file):
    series = np.array([np.load(folder / f"a{time}.npy") for time in range(3)])
    ci.write_cube(tmp_path / "result.ome.tif", series)
    source = tmp_path / "result.ome.tif" if in_file else series
    events = ends(run_batch(source, psf, tmp_path / "out", settings, BatchOptions(format="npz")))
    assert len(events) == 3
    last = ci.read_cube(tmp_path / "out" / "result_t0002.npz").data
    np.testing.assert_allclose(last, ci.reconstruct(series[2], psf, settings).image, atol=1e-5)


def test_sigterm_ends_a_batch_as_ctrl_c_does(folder, psf, tmp_path, monkeypatch, capsys):
    def terminated(*arguments, **options):
        with closing(run_batch(*arguments, **options)) as events:
            for event in events:
                yield event
                if event.status == "done":
                    signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("napari_convinv.cli.batch.run_batch", terminated)
    ci.write_cube(tmp_path / "psf.npz", psf)
    words = ["batch", folder, "--psf", tmp_path / "psf.npz", "-o", tmp_path / "out"]
    assert main([*map(str, words), "--prior", "tv", "--weight", "0.01"]) == 143
    assert "Interrupted: 1 done" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.partial"))


def test_refusals_come_before_any_work(folder, psf, tmp_path):
    (tmp_path / "empty").mkdir()
    out = tmp_path / "out"
    for arguments, cause in [
        ((folder / "none", psf, out), "no file"),
        ((tmp_path / "empty", psf, out), "no images"),
        (([], psf, out), "nothing to reconstruct"),
        ((folder, psf, folder), "folder of their own"),
        ((folder, psf, folder / "a0.npy"), "Cannot write"),
        ((folder, psf * 0, out), "all zero"),
        ((np.ones(5), psf, out), "shape"),
    ]:
        with pytest.raises(ci.ConvinvError, match=cause):
            next(run_batch(*arguments))
    assert not out.exists()


def test_sweep_equals_single_runs(psf, scene, settings, ends):
    stack = ci.simulate(scene(), psf)
    variants = vary(settings, prior=["tv", "wavelet"], smoothing=[0.5, 2])
    variants["bad"] = make_settings(settings, band_means=[1, 2, 3])
    events = ends(sweep(stack, psf, variants))
    assert events.pop("bad").status == "failed" and len(events) == 4
    for label, event in events.items():
        alone = ci.reconstruct(stack, psf, variants[label])
        np.testing.assert_allclose(event.result.image, alone.image, atol=1e-5)
        assert event.result.checksums() == alone.checksums()
        assert event.result.settings == variants[label]


def test_closing_stops_the_work_and_frees_the_threads(psf, scene, settings):
    endless = make_settings(settings, max_iterations=10**9, tolerance=0)
    before, cores = set(threading.enumerate()), compiled.thread_count()
    events = sweep(ci.simulate(scene(), psf), psf, vary(endless, smoothing=[1, 2, 3]))
    assert [next(events).done for _ in range(3)] == [0, 0, 0]
    events.close()
    assert set(threading.enumerate()) <= before and compiled.thread_count() == cores


@pytest.mark.parametrize(("allowed", "most"), [(150, 1), (250, 2)])
def test_runs_share_the_memory_and_the_cores(allowed, most):
    context = tasks.Context(tasks.BatchInputs(None, {}, allowed), 2, lambda: False)
    seen = []

    def hold():
        with context._admitted(100):
            time.sleep(0.1)
            with tasks._turn:
                seen.append((len(tasks._held), compiled.thread_count()))

    threads = [threading.Thread(target=hold) for _ in range(3)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert max(seen)[0] == most and all(runs * each <= 2 for runs, each in seen)
