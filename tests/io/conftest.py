import warnings

import pytest

from napari_convinv import ConvinvError
from napari_convinv.io import AssumptionWarning, read_cube


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """Tests name their files plainly, and check assumptions in `Cube.notes`."""
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", AssumptionWarning)


@pytest.fixture
def refused():
    """``refused(path, pattern)`` checks for a one-line refusal."""

    def check(path, pattern, **options):
        with pytest.raises(ConvinvError, match=pattern) as caught:
            read_cube(path, **options)
        assert "\n" not in str(caught.value)

    return check
