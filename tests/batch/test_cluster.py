"""The command, on a real scheduler with two worker processes, all bound to 127.0.0.1."""

import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, run_batch, sweep, vary
from napari_convinv.cli import main
from napari_convinv.io import Selection, save_settings
from napari_convinv.solver.settings import make_settings

SETTINGS = make_settings(prior="tv", weight_rule="noise", max_iterations=100, tolerance=0)
COMMAND = "import sys; from napari_convinv.cli import main; sys.exit(main())"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, *words):
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        self.processes.append(subprocess.Popen(command, cwd=self.folder))
        return self.processes[-1]

    def connect(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", str(file))
        self.client = Client(scheduler_file=str(file), set_as_default=False, timeout=120)
        self.address = self.client.scheduler.address
        assert self.address.startswith("tcp://127.0.0.1:")
        self.workers = [self.worker(), self.worker()]
        self.client.wait_for_workers(2, timeout=120)

    def worker(self):
        return self.start("worker", self.address, "--nthreads", "1", "--no-nanny")

    def residents(self):
        names = self.client.run_on_scheduler(
            lambda dask_scheduler: [*dask_scheduler.worker_plugins]
        )
        return [name for name in names if name.startswith("convinv-")]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.connect()
        with cluster.client:
            yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def work(tmp_path_factory, psf, scene):
    """Eight small stacks and one of nine tiles, with the results of a serial run."""
    root = tmp_path_factory.mktemp("work")
    for seed in range(8):
        ci.write_cube(root / "in" / f"a{seed}.npy", ci.simulate(scene(seed=seed), psf))
    ci.write_cube(root / "in" / "big.zarr", ci.simulate(scene(96, 96), psf))
    ci.write_cube(root / "psf.npz", psf)
    save_settings(root / "settings.json", SETTINGS)
    assert main(words(root, root / "serial", "--workers", "1")) == 0
    return root


def words(work, output, *more):
    inputs = [work / "in", "--psf", work / "psf.npz", "--settings", work / "settings.json"]
    return [str(w) for w in ("batch", *inputs, "-o", output, "--tile", 32, "--overlap", 8, *more)]


def assert_serial(work, output):
    serial = sorted((work / "serial").glob("*.ome.*"))
    assert len(serial) == 9
    for path in serial:
        found = ci.read_cube(output / path.name).data
        np.testing.assert_allclose(found, ci.read_cube(path).data, atol=1e-5)


def test_cluster_gives_the_serial_result(cluster, work, tmp_path, capsys):
    assert main(words(work, tmp_path, "--scheduler", cluster.address)) == 0
    assert "9 done, 0 skipped, 0 failed" in capsys.readouterr().out
    assert_serial(work, tmp_path)
    counts = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2 and all(counts.values()) and not cluster.residents()


def test_the_bank_is_sent_once_and_closing_stops_the_workers(cluster, psf, scene, monkeypatch):
    sent = []
    monkeypatch.setattr(
        ci.Cube, "__getstate__", lambda cube: sent.append(cube) or vars(cube), raising=False
    )
    stack, options = ci.simulate(scene(), psf), BatchOptions(scheduler=cluster.address)
    variants = vary(SETTINGS, max_iterations=[5, 6, 7, 10**9])
    with closing(sweep(stack, psf, variants, options)) as events:
        done = [next(event for event in events if event.status == "done") for _ in range(3)]
    assert sum(cube.data.shape == psf.shape for cube in sent) == 1
    alone = ci.reconstruct(stack, psf, variants[done[0].name])
    np.testing.assert_allclose(done[0].result.image, alone.image, atol=1e-5)
    wait_for(
        lambda: (
            not any(
                cluster.client.run(lambda dask_worker: dask_worker.state.executing_count).values()
            )
        )
    )


def test_batch_killed_and_rerun(cluster, work, tmp_path, capsys):
    arguments = words(work, tmp_path, "--scheduler", cluster.address)
    with subprocess.Popen([sys.executable, "-c", COMMAND, *arguments]) as batch:
        try:
            wait_for(lambda: list(tmp_path.glob(".convinv/big*/tiles-*/*/image.npy")))
        finally:
            batch.kill()
    assert not (tmp_path / "big.ome.zarr").exists()
    assert main(arguments) == 0
    assert "1 done, 8 skipped, 0 failed" in capsys.readouterr().out
    assert_serial(work, tmp_path)
    assert not cluster.residents()


@pytest.mark.parametrize("stage", ["Solving", "Solving tiles"])
def test_worker_killed_midway(cluster, work, tmp_path, stage):
    if len(cluster.workers) < 2:
        cluster.workers.append(cluster.worker())
        cluster.client.wait_for_workers(2, timeout=120)
    options = BatchOptions(scheduler=cluster.address, tile=32, overlap=8)
    for event in run_batch(work / "in", work / "psf.npz", tmp_path, SETTINGS, options):
        assert event.status != "failed", event.message
        if event.stage == stage and event.done >= 2 and len(cluster.workers) == 2:
            cluster.workers.pop(0).kill()
    assert len(cluster.workers) == 1
    assert_serial(work, tmp_path)


def test_relative_paths_are_the_callers(cluster, psf, scene, ends, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack, options = ci.simulate(scene(), psf), BatchOptions(scheduler=cluster.address)
    ci.save_dictionary("atoms.npz", np.random.default_rng(0).standard_normal((4, 1, 3, 3)))
    settings = make_settings(
        prior="conv-dictionary", dictionary="atoms.npz", weight=0.01, max_iterations=2
    )
    np.save("a.npy", stack)
    Path("bands.txt").write_text("500\n600\n")
    selection = Selection(wavelengths=Path("bands.txt"))
    event = ends(run_batch("a.npy", psf, "out", settings, options, selection=selection))["a"]
    assert event.status == "done", event.message
    assert ends(sweep(stack, psf, {"one": settings}, options))["one"].status == "done"
    with pytest.raises(ci.ConvinvError, match="absolute path"):
        ends(run_batch(zarr.create_array("a.zarr", data=stack), psf, "out", SETTINGS, options))
    store = zarr.open_array(tmp_path / "a.zarr")
    assert ends(run_batch(store, psf, "out", SETTINGS, options))["result"].status == "done"


@pytest.mark.parametrize("ending", ["ome.zarr", "ome.tif", "h5", "fits"])
def test_tiles_join_beside_a_default_client(cluster, psf, scene, settings, ends, tmp_path, ending):
    ci.write_cube(tmp_path / "a.h5", ci.simulate(scene(), psf))
    options = BatchOptions(tile=16, overlap=4, format=ending)
    with Client(cluster.address) as client:
        event = ends(run_batch(tmp_path / "a.h5", psf, tmp_path / "out", settings, options))["a"]
        assert event.status == "done", event.message
        assert dask.base.get_scheduler() == client.get


def test_a_cluster_with_no_workers_says_so_and_waits(cluster, psf, scene):
    while cluster.workers:
        cluster.workers.pop().kill()
    wait_for(lambda: not cluster.client.nthreads())
    events = sweep(scene(), psf, {"one": SETTINGS}, BatchOptions(scheduler=cluster.address))
    with closing(events):
        with pytest.warns(UserWarning, match="has no workers"):
            assert [next(events).stage for _ in range(2)][-1] == "Waiting for a worker"
        cluster.workers.append(cluster.worker())
        assert list(events)[-1].status == "done"


def test_the_manuals_flags_keep_the_dashboards_on_loopback(cluster):
    manual = (Path(__file__).parents[2] / "docs/guides/batch.md").read_text(encoding="utf-8")
    lines = re.findall(r"^dask .*", manual, re.MULTILINE)
    assert len(lines) == 2 and all(" ".join(LOOPBACK[2:]) in line for line in lines)
    for process in (cluster.scheduler, *cluster.workers):
        sockets = psutil.Process(process.pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} <= {"127.0.0.1"}


def test_losing_the_scheduler_is_one_line(cluster, psf, scene):
    variants = vary(SETTINGS, max_iterations=[5, 10**9])
    with pytest.raises(ci.ConvinvError, match="went away"):
        for event in sweep(scene(), psf, variants, BatchOptions(scheduler=cluster.address)):
            if event.status == "done":
                cluster.client.close()
                cluster.scheduler.kill()


def test_no_scheduler_is_one_line(work, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("napari_convinv.batch.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        assert main(words(work, tmp_path, "--scheduler", address)) == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_keeps_what_is_done(work, tmp_path, capsys):
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    command = [sys.executable, "-c", handler + COMMAND, *words(work, tmp_path)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as batch:
        try:
            wait_for(lambda: list(tmp_path.glob("*.ome.tif")))
        finally:
            batch.send_signal(signal.SIGINT)
        said = batch.communicate(timeout=60)[1]
    assert batch.returncode == 130 and "Interrupted" in said and "Traceback" not in said
    kept = len(list(tmp_path.glob("*.ome.tif")))
    assert main(words(work, tmp_path)) == 0
    assert f"{9 - kept} done, {kept} skipped" in capsys.readouterr().out
    assert_serial(work, tmp_path)


def test_sweep_and_failure_from_the_command(folder, work, tmp_path, capsys):
    (folder / "bad.tif").write_text("not a TIFF")
    common = ["batch", str(folder), "--psf", str(work / "psf.npz"), "-o", str(tmp_path / "out")]
    swept = ["--sweep", "prior=tv,wavelet", "--sweep", "weight=1e-3,auto", "--weight-rule", "noise"]
    assert main(common + swept) == 1
    said = capsys.readouterr()
    assert "12 done, 0 skipped, 1 failed" in said.out and "bad failed:" in said.err
    saved = ci.read_cube(tmp_path / "out" / "a1_prior=wavelet_weight=0.001.ome.tif")
    assert saved.metadata["record"]["weight"] == pytest.approx(1e-3)
    for request in ("weight", "weight=-1", "wieght=1"):
        assert main([*common, "--sweep", request]) == 1
        assert len(capsys.readouterr().err.splitlines()) == 1
