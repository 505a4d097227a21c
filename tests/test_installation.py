"""A faulty compilation cache costs only time, and copied commands suit the platform's shell."""

import errno
import runpy

import pytest
from numba.core.caching import IndexDataCacheFile

from napari_convinv import compiled
from napari_convinv.io.replay import _quoted_for_windows

SOURCE = """
from napari_convinv.compiled import kernel

@kernel
def double(x):
    return 2 * x
"""
DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: (
        data[: len(data) // 4] + bytes(len(data) // 2) + data[-(len(data) // 4) :]
    ),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Each call defines the kernel anew, as another process would."""
    if not compiled.ENABLED:
        pytest.skip("compilation is off")
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "module.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "module.py"), run_name=__name__)["double"]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_compiled_again_and_mended(load, tmp_path, ending, damage):
    assert load()(2) == 4
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    for hits in (0, 1):
        kernel = load()
        assert kernel(3) == 6 and sum(kernel.stats.cache_hits.values()) == hits


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_cache_that_cannot_be_written_is_done_without(load, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert load()(2) == 4


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"D:\data\a.tif", r"D:\data\a.tif"),
        (r"D:\R&D\a.tif", r'"D:\R&D\a.tif"'),
        ("--psf-scale=1.0,2.0", '"--psf-scale=1.0,2.0"'),
        ("C:\\my (old) data\\", '"C:\\my (old) data\\\\"'),
        ("50%DMSO%.tif", '"50"^%"DMSO"^%".tif"'),
    ],
)
def test_words_are_quoted_for_windows(word, quoted):
    assert _quoted_for_windows(word) == quoted
