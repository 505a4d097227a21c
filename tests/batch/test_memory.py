"""The limits of containers and jobs, in control groups that the tests lay out themselves."""

import subprocess
import sys

import pytest

import napari_convinv as ci
from napari_convinv import memory
from napari_convinv.batch import BatchOptions

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="These limits are Linux's")
MB = 10**6
VERSION_2 = {"memory.max": 300 * MB, "memory.current": 250 * MB}
VERSION_2["memory.stat"] = f"anon 1\ninactive_file {50 * MB}\n"
VERSION_1 = {"memory.limit_in_bytes": 300 * MB, "memory.usage_in_bytes": 250 * MB}
VERSION_1["memory.stat"] = f"inactive_file 0\ntotal_inactive_file {50 * MB}\n"


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/", "", VERSION_2),
        ("0::/slurm/job/step", "slurm/job", VERSION_2),
        ("3:cpu:/\n4:memory:/docker/hidden", "memory", VERSION_1),
    ],
)
def test_a_control_group_limits_the_memory(tmp_path, monkeypatch, membership, folder, files):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "slurm/job/step/memory.max").write_text("max\n")
    (tmp_path / folder).mkdir(exist_ok=True)
    for name, value in files.items():
        (tmp_path / folder / name).write_text(str(value))
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory.require_memory(99 * MB)
    with pytest.raises(ci.ConvinvError, match=r"0\.1 GB is free under the limit of this container"):
        memory.require_memory(101 * MB)
    assert memory.total_memory() == 300 * MB and BatchOptions().solver_bytes < 150 * MB


def test_slurm_limits_the_memory(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert memory.total_memory() == 200 * 2**20


def test_ulimit_limits_the_memory():
    lines = "import resource; resource.setrlimit(resource.RLIMIT_AS, (5 * 10**8,) * 2);"
    lines += "from napari_convinv.memory import require_memory; require_memory(5e8)"
    said = subprocess.run([sys.executable, "-c", lines], capture_output=True, text=True).stderr
    assert "under the limit of this container or job" in said
