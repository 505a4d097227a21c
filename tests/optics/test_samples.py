import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.samples import make_sample


@pytest.mark.parametrize(
    ("name", "size", "shape"), [("solar", None, (3, 128, 128)), ("visible", 48, (16, 48, 48))]
)
def test_a_sample_is_its_truth_measured_at_30_db(name, size, shape):
    sample = make_sample(name, size)
    truth = sample.truth.data
    assert truth.shape == sample.measurements.data.shape == shape
    assert truth.min() >= 0 and truth.max() == 1
    assert np.abs(truth[0] - truth[-1]).max() > 0.2
    clean = ci.simulate(truth, sample.psf.data, snr_db=None, boundary="periodic")
    snr = 20 * np.log10(clean.std() / (sample.measurements.data - clean).std())
    assert snr == pytest.approx(30, abs=0.1)
    assert sample.measurements.metadata["boundary"] == "periodic"
    assert sample.truth.metadata["synthetic"]
    assert np.array_equal(make_sample(name, size).truth.data, truth)


def test_an_unknown_sample_is_refused():
    with pytest.raises(ci.ConvinvError, match="solar or visible"):
        make_sample("lunar")
