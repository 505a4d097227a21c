"""A batch solves each image of a set once, and a frame costs the same in a movie of any length."""

import numpy as np
import pytest
import tifffile

import napari_convinv as ci
from napari_convinv.batch import opening, run_batch
from napari_convinv.batch.fingerprint import earlier_headers, header_of, values_fingerprint
from napari_convinv.batch.tasks import BatchInputs
from napari_convinv.io import Selection, loading
from napari_convinv.solver.settings import make_settings
from tests.ome_sets import write_set

pytestmark = pytest.mark.filterwarnings("ignore::napari_convinv.io.reading.AssumptionWarning")
BLUR = np.outer([1, 6, 1], [1, 6, 1]) / 64
VOLUME = ci.Cube(np.multiply.outer([0.1, 0.8, 0.1], BLUR), axes="zyx")
QUICK = {"prior": "tv", "weight": 0.01, "max_iterations": 3}


@pytest.fixture
def levels(tmp_path, ends):
    """Runs a batch twice, and gives the mean of each result in hundreds, by name."""

    def run(source, psf=BLUR, **settings):
        arguments = source, psf, tmp_path / "out", make_settings(**QUICK, **settings)
        events = ends(run_batch(*arguments))
        assert {(each.status, each.message) for each in events.values()} == {("done", "")}
        assert {each.status for each in ends(run_batch(*arguments)).values()} == {"skipped"}
        return {n: round(ci.read_cube(e.path).data.mean() / 100) for n, e in events.items()}

    return run


@pytest.mark.parametrize("metadata", ["each", "first", "companion"])
def test_a_file_for_each_position(tmp_path, levels, metadata):
    write_set(tmp_path / "in", (3, 1, 1, 5), "p", metadata)
    (tmp_path / "in/._run_p0.ome.tif").write_bytes(b"\0\5")
    files = list((tmp_path / "in").glob("*.tif"))
    assert levels(files, VOLUME) == {"run_p0": 3, "run_p1": 8, "run_p2": 13}


def test_a_file_for_each_time(tmp_path, levels):
    write_set(tmp_path / "in", (1, 4, 1, 1), "t")
    assert levels(tmp_path / "in") == {f"run_t0_t{t:04}": t + 1 for t in range(4)}


def test_a_file_for_each_position_and_time(tmp_path, levels):
    write_set(tmp_path / "in", (2, 2, 1, 1), "tp", "companion", "zlib")
    assert sorted(levels(tmp_path / "in").values()) == [1, 2, 3, 4]


@pytest.mark.parametrize(("depth", "psf", "means"), [(1, BLUR, (1, 2)), (5, VOLUME, (3, 8))])
def test_each_series_of_one_file(tmp_path, levels, depth, psf, means):
    write_set(tmp_path / "in", (2, 1, 1, depth), "")
    assert levels(tmp_path / "in", psf) == {f"run_series_{i}": m for i, m in enumerate(means)}


def test_a_folder_whose_names_fill_a_grid(tmp_path, levels):
    (tmp_path / "in").mkdir()
    for p, z in np.ndindex(2, 5):
        np.save(tmp_path / f"in/a_pos{p}_z{z}.npy", np.full((16, 16), 100.0 * (p + 1)))
    assert levels(tmp_path / "in", VOLUME, axes="zyx") == {"in_pos0": 1, "in_pos1": 2}


def test_what_earlier_releases_did_not_read_redoes_nothing():
    plain = ci.Cube(np.ones((1, 4, 4)))
    coloured = ci.Cube(plain.data, header={"channels": [{"colour": "#0000ff"}]})
    placed = ci.Cube(plain.data, header={"origin_m": [1e-3, 0, 0]})
    assert header_of(coloured) == header_of(plain) != header_of(placed)
    assert header_of(plain) in earlier_headers(placed)


def write_movie(folder, kind, frames):
    folder.mkdir()
    data = np.random.default_rng(0).integers(50, 99, (frames, 16, 16)).astype("u2")
    if kind == "set":
        write_set(folder, (1, frames, 1, 1), "t", "companion")
    elif kind == "npz":
        np.savez_compressed(folder / "a.npz", data[:, None])
    elif kind in ("ome", "imagej"):
        options = {kind: True, "compression": "zlib", "metadata": {"axes": "TYX"}}
        tifffile.imwrite(folder / "a.tif", data, **options)
    else:
        ci.write_cube(folder / f"a.{kind}", ci.Cube(data, axes="tyx"))


@pytest.mark.parametrize("kind", ["ome", "imagej", "set", "npz", "ome.tif", "h5", "fits", "hdr"])
def test_a_movie_is_opened_once_and_a_frame_is_read_alone(tmp_path, monkeypatch, ends, kind):
    write_movie(tmp_path / "in", kind, 6)
    opened, sizes = [], []
    open_source, read = opening.open_source, loading._Stored.__getitem__

    def counted(self, key):
        block = read(self, key)
        sizes.append(block.size)
        return block

    monkeypatch.setattr(opening, "open_source", lambda p: opened.append(p) or open_source(p))
    monkeypatch.setattr(loading._Stored, "__getitem__", counted)
    events = ends(run_batch(tmp_path / "in", BLUR, tmp_path / "out", make_settings(**QUICK)))
    assert [each.status for each in events.values()] == ["done"] * 6
    assert (len(opened), max(sizes)) == (1, 16 * 16)


@pytest.mark.parametrize("selection", [None, Selection(binning=2, crop=(0, 8, 2, 12))])
@pytest.mark.parametrize("axes", ["tcyx", "ctyx", "zctyx", None])
@pytest.mark.parametrize("ending", ["ome.tif", "hdr", "mat", "ome.zarr"])
def test_a_frame_has_the_digest_of_a_slice_of_the_series(tmp_path, ending, axes, selection):
    data = np.random.default_rng(0).random((2, 3, 4, 16, 16)[-len(axes or "tcyx") :])
    ci.write_cube(tmp_path / f"a.{ending}", ci.Cube(data, axes=axes))
    shared = BatchInputs(ci.Cube(BLUR), {"": make_settings()}, 1e9, selection)
    series = opening.open_series(tmp_path / f"a.{ending}", None, shared)
    for time in (0, 1, len(series.cube.data) - 1):
        assert values_fingerprint(series.at(time).data) == values_fingerprint(
            series.cube.data[time]
        )
