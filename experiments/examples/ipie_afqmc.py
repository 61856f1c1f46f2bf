"""AFQMC of a stretched H4 chain in ipie, with the RHF trial and with ours."""

import tempfile

import torch
from ipie.analysis.extraction import extract_observable
from ipie.qmc.afqmc import AFQMC
from pyscf import fci, gto, scf

import nosd_torch as nosd

mf = scf.RHF(gto.M(atom=[("H", (0, 0, 2.0 * k)) for k in range(4)], basis="sto-3g")).run()
ham = nosd.Hamiltonian.from_pyscf(mf)
exact = fci.FCI(mf).kernel()[0]
trials = {
    "RHF": nosd.SlaterSum(torch.ones(1), [torch.eye(4)[None, :, :2]] * 2),
    "nosd_torch": nosd.solve(ham, 3, symmetry="none").state,
}
for name, psi in trials.items():
    hamiltonian, trial = nosd.to_ipie(psi, ham)
    afqmc = AFQMC.build(
        trial.num_elec,
        hamiltonian,
        trial,
        num_walkers=30,
        num_blocks=110,
        timestep=0.02,
        seed=1,
        verbose=False,
    )
    with tempfile.TemporaryDirectory() as folder:
        afqmc.run(estimator_filename=f"{folder}/energies.h5", verbose=False)
        energies = extract_observable(f"{folder}/energies.h5", "energy")["ETotal"].to_numpy().real
    errors = 1e3 * (energies[-80:].reshape(8, 10).mean(1) - exact)
    print(
        f"{name}: trial {1e3 * (nosd.energy(psi, ham).item() - exact):.2f} mHa, AFQMC "
        f"{errors.mean():.2f} +- {errors.std() / 7**0.5:.2f} mHa from full CI"
    )
