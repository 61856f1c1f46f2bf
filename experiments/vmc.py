"""VMC of water with ccECP: our determinants against Hartree-Fock, our sampler against PyQMC's.

    python -m experiments.vmc

Both programs get the same 64 written-out determinants, and train a two-body Jastrow factor of
their own. The time to an error bar is the training's plus the sampling's, scaled as 1 / error^2.
"""

import argparse
import time

import numpy as np
import torch
from pyscf import gto, scf

import nosd_torch as nosd
from experiments.common import save
from experiments.systems import GEOMETRIES, RESULTS
from nosd_torch import vmc

WALKERS, BAR = 1000, 1e-3


def record(found, training, sampling):
    row = dict(zip(("energy", "error", "variance", "tau"), map(float, found), strict=True))
    return row | {"training": training, "sampling_to_bar": sampling * (row["error"] / BAR) ** 2}


def ours(psi, ham, samples, three_body=True):
    """Yield the result with the Jastrow factor trained alone, and then with the determinants."""
    start = time.monotonic()
    sampler = vmc.Sampler(vmc.Jastrow(psi, ham, three_body=three_body), ham, WALKERS, burn_in=20)
    for stages in ([(25, 0.2, 1e-3), (10, 0.04, 1e-3)], [(35, 0.05, 1e-2), (20, 0.015, 1e-2)]):
        for steps, rate, damping in stages:
            vmc.train(sampler, steps, rate=rate, damping=damping)
        sampler.sample(5)
        middle = time.monotonic()
        found = vmc.estimate(sampler, samples)
        sampling = time.monotonic() - middle
        yield record(found, middle - start, sampling)
        start += sampling
        sampler.wavefunction.requires_grad_()


def pyqmc(psi, ham, samples):
    """With PyQMC's defaults, but for a short line minimisation, which suffices."""
    import pyqmc.api as pyq
    from pyqmc.wf.multiplywf import MultiplyWF

    np.random.seed(0)
    start = time.monotonic()
    mol, slater = nosd.to_pyqmc(psi, ham)
    jastrow, free = pyq.generate_jastrow(mol)
    wf, configs = MultiplyWF(slater, jastrow), pyq.initial_guess(mol, WALKERS)
    gradient = pyq.gradient_generator(mol, wf, {f"wf2{name}": x for name, x in free.items()})
    options = {"warmup_options": {"nblocks": 1, "nsteps_per_block": 12}}
    options |= {"vmcoptions": {"nblocks": 3, "nsteps_per_block": 1}, "max_iterations": 3}
    pyq.line_minimization(wf, configs, gradient, **options)
    energies, accumulator = [], pyq.EnergyAccumulator(mol)

    class EachWalker:
        def avg(self, configs, wf):
            energies.append(torch.from_numpy(accumulator(configs, wf)["total"]))
            return {}

    middle = time.monotonic()
    pyq.vmc(wf, configs, nblocks=1, nsteps_per_block=samples, accumulators={"": EachWalker()})
    return record(vmc.statistics.summarise(energies), middle - start, time.monotonic() - middle)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--samples", type=int, default=160, help="of each walker; PyQMC takes a tenth"
    )
    samples = parser.parse_args().samples
    mol = gto.M(atom=GEOMETRIES["H2O"], basis="ccecp-cc-pvdz", ecp="ccecp", symmetry=True)
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run(verbose=0))
    single = nosd.SlaterSum(torch.ones(1), [u[None] for u in ham.reference.occupied])
    states = {"Hartree-Fock": single} | {
        str(n): nosd.solve(ham, n // 16, steps=100).state for n in (16, 64)
    }
    data = {
        "PyQMC, 64, two-body": pyqmc(states["64"], ham, samples // 10),
        "64, two-body": next(ours(states["64"], ham, samples // 2, three_body=False)),
    }
    for name, psi in states.items():
        data[name], data[f"{name}, trained too"] = ours(psi, ham, samples)
    for name, row in data.items():
        print(name, {key: round(x, 4) for key, x in row.items()})
    save(RESULTS, "vmc", data)
