"""What a pair of determinants, the densities, the correction and an export cost on a cluster.

    python -m experiments.cluster_costs FCIDUMP

Times are given beside a step of the optimizer, or beside a bare matrix product (GEMM), from the
same run. Like `experiments.costs`, this benchmark reaches into the package.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial
from statistics import median

import torch

import nosd_torch as nosd
from experiments.common import save
from experiments.costs import gemm, seconds
from experiments.systems import RESULTS
from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.quadrature import spin_filter
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.holes import with_fewer_particles

SIZES = (4, 16)
PAIR_SIZE = 32
STEPS = 20


def under_filter(psi, ham):
    """The state and the Hamiltonian as the optimizer of a run sees them."""
    psi, ham = with_fewer_particles(psi, ham)
    return copied(psi, replace(psi.projector, quadrature=spin_filter(0))), ham


def beside_a_step(psi, ham):
    optimizer = nosd.LBFGS(*under_filter(psi, ham), mixed_precision=True)
    found = {"step": median(seconds(optimizer.step, 1) for _ in range(9))}
    for observable in (partial(nosd.rdm2, psi), partial(nosd.second_order, psi, ham)):
        found[observable.func.__name__] = seconds(observable, 2)
    begun = time.monotonic()
    with warnings.catch_warnings(action="ignore", category=nosd.NosdWarning):
        exported = nosd.compact(psi, ham)
    return found | {
        "export": time.monotonic() - begun,
        "export_loss": exported.loss,
        "n_written_out": exported.n_written_out,
    }


def beside_a_gemm(psi, ham):
    """Seconds for each pair in a gradient, and for that pair's product with the bra's integrals."""
    psi, ham = under_filter(psi, ham)
    prepared = evaluator(psi, ham)
    n_kets = psi.n_dets * psi.n_images
    gradient = seconds(partial(prepared.response, *prepared.read(psi), single=True), 3)
    side = sum(n * (ham.n_orbitals - n) for n in ham.n_electrons)
    return {
        "pair": gradient / (psi.n_dets * n_kets),
        "gemm": gemm(n_kets, side, side, torch.complex64) / n_kets,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fcidump")
    ham = nosd.Hamiltonian.from_fcidump(parser.parse_args().fcidump)
    data = {"sizes": {}}
    psi = None
    for size in SIZES:
        psi = nosd.solve(ham, size, steps=STEPS, start=psi).state
        data["sizes"][size] = beside_a_step(psi, ham)
    data |= beside_a_gemm(nosd.solve(ham, PAIR_SIZE, steps=1, start=psi).state, ham)
    print(data)
    save(RESULTS, "cluster_costs", data)


if __name__ == "__main__":
    main()
