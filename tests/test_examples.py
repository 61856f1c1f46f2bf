"""The examples in the docstrings of the package run, and print what they show."""

import copy
import doctest
import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from pyscf import gto, scf

import nosd_torch as nosd

ROOT = Path(__file__).parents[1]
HYDROGEN = "H 0 0 0\nH 0 0 0.74\n"
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "nosd_torch").rglob("*.py"))
    if ">>>" in path.read_text()
]


@pytest.fixture(scope="module")
def hydrogen():
    mf = scf.RHF(gto.M(atom=HYDROGEN, basis="6-31g", verbose=0)).run()
    ham = nosd.Hamiltonian.from_pyscf(mf)
    return mf, ham, nosd.solve(ham, 2, steps=20)


def example_globals(mf, ham, result):
    """The names that docs/reference.md promises. An example may change its copy of the state."""
    result = copy.deepcopy(result, memo={id(ham): ham})
    libraries = {"nosd": nosd, "torch": torch, "np": np}
    return libraries | {"mf": mf, "ham": ham, "result": result, "psi": result.state}


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings(module, hydrogen, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    for docstring in doctest.DocTestFinder().find(importlib.import_module(module)):
        if not docstring.examples:
            continue
        folder = tmp_path / docstring.name
        folder.mkdir()
        (folder / "h2.xyz").write_text(f"2\nhydrogen\n{HYDROGEN}")
        monkeypatch.chdir(folder)
        docstring.globs = example_globals(*hydrogen)
        runner.run(docstring, out=report.append)
    assert runner.tries, "the module has examples that doctest does not find"
    assert not runner.failures, "".join(report)
