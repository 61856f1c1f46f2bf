import gc
import os

import pytest
import torch
from hypothesis import settings

from nosd_torch.kernels import elements

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # one thread a worker, also in the programs that it starts
    from pyscf import lib

    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    lib.num_threads(1)

gc.set_threshold(50_000)  # at 700, the collector keeps going over the objects of all the libraries


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return request.param


@pytest.fixture(params=["compiled Fock loop", "compiled MO basis", "torch MO basis"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("NOSD_FUSED", "0" if request.param == "torch MO basis" else "1")
    monkeypatch.setattr(elements, "_takes_fock_loop", lambda *_, **__: "Fock" in request.param)
