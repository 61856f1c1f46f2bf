"""One rank of the two-process tests: prints what it computed."""

import json
import os
import sys
import weakref
from unittest import mock

import torch
import torch.distributed as dist

import nosd_torch as nosd
from nosd_torch.kernels.workers import sharing_bras
from tests import systems


def compute():
    """The numbers by the torch kernels, and by the compiled ones."""
    numbers = []
    for fused in ("0", "1"):
        with mock.patch.dict(os.environ, NOSD_FUSED=fused):
            numbers += by_present_kernels()
    return numbers


def by_present_kernels():
    numbers = []
    for name in ("plain", "lattice"):
        ham = nosd.Hamiltonian.hubbard(6, 4.0)
        psi = systems.random_state(
            ham, 3, symmetry="none" if name == "plain" else "flip,conjugation"
        )
        value = nosd.energy(psi, ham)
        value.backward()
        numbers += [value.item(), *torch.view_as_real(psi.orbitals[0].grad).flatten().tolist()]
        numbers += [
            nosd.EIDOS(psi, ham).step(),
            nosd.LBFGS(psi, ham).step(),
            nosd.variance(psi, ham),
        ]
    return numbers


if __name__ == "__main__":
    dist.init_process_group("gloo", f"file://{sys.argv[1]}", rank=int(sys.argv[2]), world_size=2)
    with sharing_bras():
        print(json.dumps(compute()))
    world = weakref.ref(dist.group.WORLD)
    dist.destroy_process_group()
    assert world() is None, "A group that lives until Python exits can abort the process."
