import gc
import os
from functools import cache

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from pyscf.gto.basis import parse_nwchem

from nosd_torch.kernels import elements

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # one thread a worker, also in the programs that it starts
    from pyscf import lib

    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    lib.num_threads(1)

gc.set_threshold(50_000)  # at 700, the collector keeps going over the objects of all the libraries


def pytest_configure():
    os.fsync = lambda _: None  # no test cuts the power, so none need wait for the disk
    # PySCF reads and splits a whole file of its library for each element of each molecule.
    search, library = parse_nwchem.search_seg, os.path.dirname(parse_nwchem.__file__)
    cached = cache(search)
    parse_nwchem.search_seg = lambda path, symbol: list(
        (cached if str(path).startswith(library) else search)(path, symbol)
    )


@pytest.fixture(autouse=True)
def coarse_plots(request, monkeypatch):
    """Jobs draw often. Outside the tests of plots, they draw everything, but with no layout."""
    save = Figure.savefig

    def coarsely(figure, *arguments, **options):
        figure.set_layout_engine(None)
        save(figure, *arguments, **options | {"dpi": 20})

    if request.path.name != "test_plots.py":
        monkeypatch.setattr(Figure, "savefig", coarsely)


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return request.param


@pytest.fixture(params=["compiled Fock loop", "compiled MO basis", "torch MO basis"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("NOSD_FUSED", "0" if request.param == "torch MO basis" else "1")
    monkeypatch.setattr(elements, "_takes_fock_loop", lambda *_, **__: "Fock" in request.param)
