import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper, save
from scipy import ndimage

import napari_convinv as ci

KERNEL = np.outer([1, 6, 1], [1, 6, 1]).astype(np.float32) / 64


def smooth(cube):
    return ndimage.convolve(cube, KERNEL[None], mode="constant")


def write_network(path, channels, takes_sigma=False):
    shape = [1, channels, "rows", "cols"]
    inputs = [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)]
    if takes_sigma:
        inputs.append(helper.make_tensor_value_info("sigma", TensorProto.FLOAT, [1]))
    node = helper.make_node("Conv", ["x", "w"], ["y"], pads=[1] * 4, group=channels)
    weights = numpy_helper.from_array(np.tile(KERNEL, (channels, 1, 1, 1)), "w")
    output = helper.make_tensor_value_info("y", TensorProto.FLOAT, shape)
    graph = helper.make_graph([node], "blur", inputs, [output], [weights])
    save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)]), path)
    return path


@pytest.mark.parametrize(("channels", "takes_sigma"), [(1, False), (3, True)])
def test_a_network_does_what_the_same_function_does(make_case, tmp_path, channels, takes_sigma):
    case = make_case((32, 48))
    network = write_network(tmp_path / "blur.onnx", channels, takes_sigma)
    from_network, from_function = (
        ci.reconstruct(case.y, case.psf, prior=prior, boundary="periodic")
        for prior in (ci.Denoiser(network=network), smooth)
    )
    assert from_network.iterations <= 20
    np.testing.assert_allclose(from_network.image, from_function.image, atol=1e-3)


def test_a_function_gets_the_cube_and_the_noise_in_the_results_units(case):
    seen = []

    def denoise(cube, sigma):
        seen.append((cube.mean(), sigma))
        return smooth(cube)

    for scale in (1, 1000):
        ci.reconstruct(
            case.y * scale, case.psf, prior=denoise, boundary="periodic", max_iterations=1
        )
    assert seen[0][0] == pytest.approx(case.truth.mean(), rel=0.05)
    np.testing.assert_allclose(np.array(seen[2]) / seen[0], 1000, rtol=1e-3)


def test_bad_denoisers_are_refused(case, tmp_path):
    (tmp_path / "junk.onnx").write_text("not a network")
    for prior, message in (
        (ci.Denoiser(network=tmp_path / "junk.onnx"), "not a readable ONNX"),
        (ci.Denoiser(network=write_network(tmp_path / "two.onnx", 2)), "3 bands"),
        (lambda cube: cube[0], "same shape"),
        (lambda cube: cube * np.nan, "diverged"),
    ):
        with pytest.raises(ci.ConvinvError, match=message):
            ci.reconstruct(case.y, case.psf, prior=prior)
