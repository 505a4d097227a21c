import os
from pathlib import Path

import pytest

from napari_convinv import compiled


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data and reference code, which is not part of the project."""
    folder = os.environ.get("CONVINV_DATA")
    if not folder:
        pytest.skip("CONVINV_DATA is not set, so the third-party data is not available")
    return Path(folder)


@pytest.fixture(params=["kernels", "plain"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(compiled, "ENABLED", request.param == "kernels")
