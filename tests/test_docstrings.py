"""Every public function explains its parameters, and every example in the reference runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv import analysis, batch, io, optics, samples

NAMES = {
    name: getattr(module, name)
    for module in (analysis, batch, io, optics, samples, ci)
    for name in module.__all__
}
DOCUMENTED = [name for name, value in NAMES.items() if ">>>" in (value.__doc__ or "")]


@pytest.mark.parametrize("name", [name for name in ci.__all__ if inspect.isfunction(NAMES[name])])
def test_a_public_function_is_explained(name):
    text, signature = inspect.getdoc(NAMES[name]), inspect.signature(NAMES[name])
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.M | re.S))
    headings = " ".join(re.findall(r"^\S[^:\n]*", sections["Parameters"], re.M))
    assert set(re.findall(r"\w+", headings)) == set(signature.parameters)
    assert signature.return_annotation in (None, "None") or {"Returns", "Yields"} & set(sections)
    assert ">>>" in sections["Examples"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(NAMES[name])
    example = doctest.DocTestParser().get_doctest(text, NAMES | {"np": np}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
