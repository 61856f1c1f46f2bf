import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # one thread a worker, also in the programs that it starts
    from pyscf import lib

    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    lib.num_threads(1)


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return request.param


@pytest.fixture(params=["compiled", "frames"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("NOSD_FUSED", "1" if request.param == "compiled" else "0")
