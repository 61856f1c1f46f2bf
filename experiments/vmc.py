"""VMC of water with ccECP: our determinants against Hartree-Fock, our sampler against PyQMC's.

    python -m experiments.vmc

Both programs get the same 64 written-out determinants, and a two-body Jastrow factor. The
time to an error bar is the training's plus the sampling's, scaled as 1 / error^2.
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

WALKERS = 1000
ERROR_BAR = 1e-3  # hartree; sampling times are scaled to it

# The steps, the rate and the damping of each stretch of training.
JASTROW_TRAINING = [(25, 0.2, 1e-3), (10, 0.04, 1e-3)]
JOINT_TRAINING = [(35, 0.05, 1e-2), (20, 0.015, 1e-2)]


def record(found, training, sampling):
    row = dict(zip(("energy", "error", "variance", "tau"), map(float, found), strict=True))
    scaled = sampling * (row["error"] / ERROR_BAR) ** 2
    return row | {"training": training, "sampling_to_error_bar": scaled}


def ours(psi, ham, samples, three_body=True):
    """Yield the sampler and its result: the Jastrow factor trained alone, and then with psi."""
    start = time.monotonic()
    sampler = vmc.Sampler(vmc.Jastrow(psi, ham, three_body=three_body), ham, WALKERS, burn_in=20)
    for stages in (JASTROW_TRAINING, JOINT_TRAINING):
        for steps, rate, damping in stages:
            vmc.train(sampler, steps, rate=rate, damping=damping)
        sampler.sample(5)
        middle = time.monotonic()
        found = vmc.estimate(sampler, samples)
        sampling = time.monotonic() - middle
        yield sampler, record(found, middle - start, sampling)
        start += sampling
        sampler.wavefunction.requires_grad_()


def pyqmc(sampler, samples):
    """PyQMC's own Jastrow factor, fitted to ours, from our walkers. That spares it all training."""
    import pyqmc.api as pyq
    from pyqmc.configurations.coord import OpenConfigs
    from pyqmc.wf.multiplywf import MultiplyWF

    np.random.seed(0)
    mol, slater = nosd.to_pyqmc(sampler.wavefunction.slater.psi, sampler.ham)
    jastrow, free = pyq.generate_jastrow(mol)
    positions = sampler.configurations
    configs = OpenConfigs(positions.numpy().copy())
    missing = (
        sampler.wavefunction.log_factor(positions).detach().numpy() - jastrow.recompute(configs)[1]
    )
    slopes = jastrow.pgradient()
    columns = np.hstack([slopes[name][:, mask] for name, mask in free.items()])
    fit = np.linalg.lstsq(columns - columns.mean(0), missing - missing.mean(), rcond=1e-6)[0]
    for name, mask in free.items():
        change, fit = np.split(fit, [mask.sum()])
        jastrow.parameters[name][mask] += change
    wf = MultiplyWF(slater, jastrow)
    energies = []
    accumulator = pyq.EnergyAccumulator(mol)

    class EachWalker:
        def avg(self, configs, wf):
            energies.append(torch.from_numpy(accumulator(configs, wf)["total"]))
            return {}

    middle = time.monotonic()
    pyq.vmc(wf, configs, nblocks=1, nsteps_per_block=samples, accumulators={"": EachWalker()})
    return record(vmc.statistics.summarise(energies), 0, time.monotonic() - middle)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--samples", type=int, default=120, help="of each walker; PyQMC takes a sixth"
    )
    samples = parser.parse_args().samples
    mol = gto.M(atom=GEOMETRIES["H2O"], basis="ccecp-cc-pvdz", ecp="ccecp", symmetry=True)
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run(verbose=0))
    single = nosd.SlaterSum(torch.ones(1), [u[None] for u in ham.reference.occupied])
    states = {"Hartree-Fock": single, "64": nosd.solve(ham, 4, steps=100).state}  # of 16 images
    sampler, row = next(ours(states["64"], ham, samples // 2, three_body=False))
    data = {"64, two-body": row, "PyQMC, 64, two-body": pyqmc(sampler, samples // 6)}
    print(data, flush=True)
    for name, psi in states.items():
        data[name], data[f"{name}, trained too"] = (row for _, row in ours(psi, ham, samples))
    for name, row in data.items():
        print(name, {key: round(x, 4) for key, x in row.items()})
    save(RESULTS, "vmc", data)
