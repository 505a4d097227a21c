"""The problems from which the files in tests/fixtures were saved. They use no random numbers."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest


def saved_problem():
    rows, cols = np.indices((40, 44))
    frames = np.array([(rows // 5 + cols // 7) % 3, (rows // 4 * (cols // 6)) % 4]) * 16
    frames = frames + np.roll(frames, 1, 1) + np.roll(frames, 1, 2) + (rows * 7 + cols**2) % 5
    sharp, wide = np.outer([1, 6, 1], [1, 6, 1]) / 64, np.outer([1, 2, 1], [1, 2, 1]) / 16
    return SimpleNamespace(
        frames=frames.astype(np.float32),
        bank=np.array([[sharp, wide], [wide, sharp]]),
        psf=wide,
        shifts=np.array([[0.5, 0, 1, 0, 1], [-0.5, 0, 1, 0, 1]]),
    )


@pytest.fixture
def saved():
    return saved_problem()


@pytest.fixture
def fixtures():
    return Path(__file__).parents[1] / "fixtures"
