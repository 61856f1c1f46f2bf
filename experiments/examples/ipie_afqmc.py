"""AFQMC of a stretched H4 chain in ipie, with the RHF trial wavefunction and with ours."""

import tempfile

import torch
from pyscf import fci, gto, scf

import nosd_torch as nosd

GROUPS = 8  # the error bar comes from the spread between this many groups of blocks


def afqmc(psi, ham, walkers, settling, sampling):
    """The energy and its error bar, from the `sampling` blocks that follow `settling` blocks."""
    hamiltonian, trial = nosd.to_ipie(psi, ham)
    # to_ipie has prepared ipie for a machine without MPI.
    from ipie.analysis.extraction import extract_observable
    from ipie.qmc.afqmc import AFQMC

    driver = AFQMC.build(
        trial.num_elec,
        hamiltonian,
        trial,
        num_walkers=walkers,
        num_blocks=settling + sampling,
        timestep=0.02,
        seed=1,
        verbose=False,
    )
    with tempfile.TemporaryDirectory() as folder:
        driver.run(estimator_filename=f"{folder}/energies.h5", verbose=False)
        energies = extract_observable(f"{folder}/energies.h5", "energy")["ETotal"].to_numpy().real
    groups = energies[-sampling:].reshape(GROUPS, -1).mean(1)
    return groups.mean(), groups.std(ddof=1) / GROUPS**0.5


def main(walkers=30, settling=30, sampling=80):
    mf = scf.RHF(gto.M(atom=[("H", (0, 0, 2.0 * k)) for k in range(4)], basis="sto-3g")).run()
    ham = nosd.Hamiltonian.from_pyscf(mf)
    exact = fci.FCI(mf).kernel()[0]
    trials = {
        "RHF": nosd.SlaterSum(torch.ones(1), [torch.eye(4)[None, :, :2]] * 2),
        "nosd_torch": nosd.solve(ham, 3, symmetry="none").state,
    }
    errors = {}
    for name, psi in trials.items():
        energy, error_bar = afqmc(psi, ham, walkers, settling, sampling)
        errors[name] = energy - exact
        print(
            f"{name}: trial {1e3 * (nosd.energy(psi, ham).item() - exact):.2f} mHa, AFQMC "
            f"{1e3 * errors[name]:.2f} +- {1e3 * error_bar:.2f} mHa from full CI"
        )
    return errors


if __name__ == "__main__":
    main()
