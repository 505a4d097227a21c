"""Sparse coding with a fixed dictionary reaches the objective that SPORCO reaches."""

import numpy as np
import pytest

from napari_convinv.learning.codes import CodingParameters
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.learning.patch_coding import PatchCodes
from napari_convinv.learning.patches import Patches
from napari_convinv.model.fourier import Fourier

PLAN = CodingParameters(weight=0.1, threshold=0.1, code_penalty=0.5)
CONVERGED = {"MaxMainIter": 1000, "RelStopTol": 1e-6, "rho": 0.5, "AutoRho": {"Enabled": False}}


def final_cost(term, image):
    return [term.update(image, None, 1.7).cost for _ in range(600)][-1]


def test_patches(random):
    bpdn = pytest.importorskip("sporco.admm.bpdn")
    image = random.standard_normal((2, 8, 9)).astype(np.float32)
    patches = Patches(image.shape, (2, 3, 3), 1)
    pair = random.standard_normal((2, 2)), random.standard_normal((9, 12))
    term = PatchCodes(image, patches, pair, PLAN)
    signals = np.hstack(patches.gather(image, 0, len(patches.lines))).astype(float)
    atoms = term.atoms.reshape(24, -1).T.astype(float)
    peer = bpdn.BPDN(atoms, signals, 0.1, bpdn.BPDN.Options(CONVERGED))
    peer.solve()
    assert final_cost(term, image) == pytest.approx(peer.getitstat().ObjFun[-1], rel=2e-4)


@pytest.mark.parametrize(("depth", "tikhonov"), [(1, 0.0), (2, 0.0), (1, 0.05), (2, 0.05)])
def test_filters(random, monkeypatch, depth, tikhonov):
    cbpdn = pytest.importorskip("sporco.admm.cbpdn")
    monkeypatch.setattr("sporco.fft.pyfftw_threads", 1)
    image = random.standard_normal((4, 10, 12)).astype(np.float32)
    atoms, fourier = random.standard_normal((3, depth, 4, 4)), Fourier((10, 12), np.float32)
    term = ConvolutionalCodes(fourier, 4, 4 if depth > 1 else 1, atoms, PLAN, tikhonov)
    filters = term.atoms.transpose(2, 3, 1, 0).astype(float)
    layout = {"dimK": 0, "dimN": 3} if depth > 1 else {"dimK": 1, "dimN": 2}
    arguments = (filters.squeeze(), image.transpose(1, 2, 0).astype(float), 0.1, tikhonov)
    peer = cbpdn.ConvBPDNGradReg(*arguments, cbpdn.ConvBPDNGradReg.Options(CONVERGED), **layout)
    peer.solve()
    assert final_cost(term, image) == pytest.approx(peer.getitstat().ObjFun[-1], rel=2e-4)
