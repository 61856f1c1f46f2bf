"""From a geometry to an answer in the full basis: CASSCF, NEVPT2 and AFQMC on real molecules.

    python -m experiments.full_basis nitrogen 11          NEVPT2 beside block2, with 11 orbitals
    python -m experiments.full_basis size 24              the cost of NEVPT2 with 24 active orbitals
    python -m experiments.full_basis basis                the same command in 1022 basis functions
    python -m experiments.full_basis porphyrin 4 XYZ      CASSCF with n_up - n_down = 4
    python -m experiments.full_basis afqmc ScO PATH       PATH is the basis file, or the geometry
    python -m experiments.full_basis others ScO PATH      the Hartree-Fock trial, and CCSD(T)

Runs are stored under runs/full_basis, and AFQMC goes on from there, so a repeated command narrows
its error bar. Each result has its own file. The inputs come from these GitHub repositories:

- Iron porphyrin's geometry and references are from jamesETsmith/JCTC-11-5468. The run has their
  space, by --active "32,29,Fe 3d,C 2pz,N 2pz". Its orbitals are optimised once and kept. The stored
  runs then have --seconds 120. Their z axis is normal to the plane, where PySCF now has x, so
  their triplet B1g is our B3g.
- ScO and CrO have the double-zeta basis and the core potentials of Trail and Needs, from
  ankit76/afqmc_cisd_data. Their references are by Williams et al., Phys. Rev. X 10, 011041.
- Cyclobutadiene has cc-pVDZ with frozen cores, and the geometries and references of
  ankit76/fp_afqmc.

Aniline has density fitting and frozen cores. block2's NEVPT2 is its Python one, from the dense
four-body density. CCSD(T) starts from the mean field of the Hartree-Fock trial.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from pyscf import ao2mo, cc, lib, mcscf, scf, symm

import nosd_torch as nosd
from experiments.common import peak_gib, save, stored
from experiments.systems import RESULTS, mean_field
from nosd_torch.system.hamiltonian.from_geometry import checked_mean_field
from nosd_torch.system.readers.geometry import read_geometry

RUNS = Path("runs", "full_basis")
FOLDER = RESULTS / "full_basis"
NITROGEN = "N 0 0 0; N 0 0 1.0977"
ANILINE = """14
planar, with ideal angles
N 0 0 2.80
C 0 0 1.40
C 0 0 -1.40
H 0 0 -2.49
C 0 1.21 0.70
C 0 -1.21 0.70
C 0 1.21 -0.70
C 0 -1.21 -0.70
H 0 0.87 3.30
H 0 -0.87 3.30
H 0 2.15 1.24
H 0 -2.15 1.24
H 0 2.15 -1.24
H 0 -2.15 -1.24
"""
OXIDES = {"ScO": ("Sc", 1.668, 1), "CrO": ("Cr", 1.621, 4)}  # the metal, angstrom, and the spin
AFQMC_ERROR = 1.5e-3
REFERENCES = {
    # Heat-bath CI by Williams et al., Phys. Rev. X 10, 011041 (2020).
    "ScO": (-62.42004, 0.0),
    "CrO": (-102.55837, 0.0),
    # Free-projection AFQMC, from the repository ankit76/fp_afqmc.
    "rectangle": (-154.2455, 7e-4),
    "square": (-154.232, 1e-3),
}
# By n_up - n_down: the irrep, and heat-bath CI from the repository jamesETsmith/JCTC-11-5468.
PORPHYRIN = {4: ("Ag", -2245.03175), 2: ("B3g", -2245.00528)}


def measured(name):
    return stored(f"full_basis/{name}")


def facts(result, *keys):
    summary = result.summary()
    common = "energy", "estimate", "uncertainty", "term", "n_dets", "n_orbitals", "n_electrons"
    return {key: summary.get(key) for key in (*common, *keys)}


def dmrg_nevpt2(mc, bond_dimension=400):
    """block2's energy and its strongly contracted NEVPT2, from its four-body density."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes
    from pyblock2.icmr import eri_helper, scnevpt2

    h, constant = mc.get_h1eff()
    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(
            4 << 30, scratch, symm_type=SymmetryTypes.SU2, n_threads=lib.num_threads()
        )
        labels = mc._scf.mol.irrep_id, mc._scf.mol.symm_orb
        active = mc.mo_coeff[:, mc.ncore : mc.ncore + mc.ncas]
        irreps = symm.label_orb_symm(mc.mol, *labels, active).tolist()
        driver.initialize_system(mc.ncas, sum(mc.nelecas), 0, orb_sym=irreps)
        eri = ao2mo.restore(8, mc.get_h2eff(), mc.ncas)
        mpo = driver.get_qc_mpo(h, eri, constant, integral_cutoff=1e-9, iprint=0)
        state = driver.get_random_mps("KET", bond_dim=100)
        sizes = [100] * 4 + [bond_dimension] * 4
        noises = [1e-3] * 4 + [1e-5] * 2 + [0] * 2
        energy = driver.dmrg(mpo, state, 8, 1e-6, sizes, noises, [1e-7] * 8)
        densities = [
            driver.get_npdm(state, pdm_type=n).transpose(*range(n), *reversed(range(n, 2 * n)))
            for n in (1, 2, 3, 4)
        ]
    mc.mo_coeff, _, mc.mo_energy = mc.canonicalize(casdm1=densities[0])
    mc.e_tot = energy
    solver = scnevpt2.WickSCNEVPT2(mc)
    solver.canonicalized = True
    with mock.patch.object(eri_helper, "init_pdms", return_value=densities):
        solver.run()
    return energy + solver.e_corr


def nitrogen(size, seconds):
    """Both programs get the same CASSCF orbitals, whose optimisation is timed apart."""
    mf = mean_field(NITROGEN, "cc-pvtz")
    chosen = nosd.Hamiltonian.from_pyscf(mf, active=(10, size))
    optimised = nosd.solve(chosen, casscf=True, accuracy=1e-3)
    ham = optimised.hamiltonian
    ours = nosd.solve(ham, nevpt2=True)
    data = facts(ours, "total_energy", "seconds", "time_spent", "choices")
    data["casscf_seconds"] = optimised.seconds
    save(FOLDER, f"nitrogen_{size}", data)
    if seconds:
        space = ham.molecule.orbitals
        mc = mcscf.casci.CASCI(mf, size, 10)
        mc.mo_coeff = np.hstack([space.core, space.active, space.external])
        begun = time.monotonic()
        data["block2"] = {"total_energy": dmrg_nevpt2(mc), "seconds": time.monotonic() - begun}
        data["block2"]["peak_gib"] = peak_gib()
    return f"nitrogen_{size}", data


def aniline(basis, active):
    """NEVPT2 from the geometry, with 40 s for the state."""
    path = RUNS / "aniline.xyz"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(ANILINE)
    begun = time.monotonic()
    ham = nosd.Hamiltonian.from_xyz(path, basis, active=active, frozen="auto")
    prepared = time.monotonic() - begun
    result = nosd.solve(ham, nevpt2=True, max_time=40)
    data = facts(result, "nevpt2", "total_energy", "time_spent", "choices")
    data |= {"basis": basis, "functions": len(ham.molecule.mo_coeff), "peak_gib": peak_gib()}
    return data | {"mean_field_seconds": prepared, "seconds": time.monotonic() - begun}


def size_of_nevpt2(size):
    """Half filling is the most expensive case."""
    return f"size_{size}", aniline("cc-pVTZ", (size, size))


def porphyrin(spin, path, seconds):
    """CASSCF, to the tolerance that --accuracy 1e-3 implies, and then `seconds` for the state."""
    folder = RUNS / f"porphyrin_{spin}"
    shared = {"irrep": PORPHYRIN[spin][0], "progress": True}
    if not (folder / "state.pt").exists():
        active = "32,29,Fe 3d,C 2pz,N 2pz"
        ham = nosd.Hamiltonian.from_xyz(path, "cc-pvdz", spin=spin, active=active)
        nosd.solve(ham, casscf=True, tolerance=1e-5, steps=0, out=folder, **shared)
    first = nosd.load(folder)
    result = nosd.solve(first.hamiltonian, start=first, accuracy=1e-3, max_time=seconds, **shared)
    data = facts(result, "seconds", "time_spent", "choices")
    return f"porphyrin_{spin}", data | {"casscf": facts(first, "orbitals_converged", "choices")}


def molecule_mean_field(name, path):
    """The mean field, and the value of `frozen`. The oxides have core potentials instead."""
    basis, spin, frozen = "cc-pvdz", 0, "auto"
    if name in OXIDES:
        metal, length, spin = OXIDES[name]
        basis, frozen = path, 0
        path = RUNS / f"{name}.xyz"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"2\n\n{metal} 0 0 0\nO 0 0 {length}\n")
    geometry = read_geometry(Path(path), spin=spin)
    return checked_mean_field(geometry, basis, None, active=None, frozen=0, x2c=False), frozen


def sampled(folder, seconds):
    resume = (folder / "afqmc" / "afqmc.pt").exists()
    summary = nosd.run_afqmc(
        folder, error=AFQMC_ERROR, max_time=seconds, resume=resume, progress=True
    )
    return {key: value for key, value in summary.items() if key not in ("out", "not_in_error")}


def afqmc(name, path, seconds):
    folder = RUNS / name
    if not (folder / "state.pt").exists():
        mf, frozen = molecule_mean_field(name, path)
        ham = nosd.Hamiltonian.from_pyscf(mf, active="auto", frozen=frozen)
        nosd.solve(ham, casscf=True, accuracy=2e-3, max_time=120, out=folder, progress=True)
    state = facts(nosd.load(folder), "seconds", "orbitals_converged")
    return f"afqmc_{name}", {"state": state, "afqmc": sampled(folder, seconds)}


def stable(mf):
    """RHF at a minimum, with no point group. The square's symmetric solution is a saddle point."""
    free = scf.RHF(mf.mol.copy().build(symmetry=False)).run(mf.make_rdm1())
    orbitals, _, is_stable, _ = free.stability(return_status=True)
    return mf if is_stable else free.newton().run(orbitals, free.mo_occ).undo_soscf()


def others(name, path, seconds):
    """The same AFQMC with one restricted determinant as its trial, and CCSD(T)."""
    mf, frozen = molecule_mean_field(name, path)
    mf = mf if mf.mol.spin else stable(mf)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=(mf.mol.spin + 2,) * 2, frozen=frozen)
    folder = RUNS / f"{name}_hartree_fock"
    if not (folder / "state.pt").exists():
        start = nosd.SlaterSum(torch.ones(1), [u[None] for u in ham.reference.occupied])
        nosd.solve(ham, 1, start=start, steps=0, symmetry="none", out=folder)
    coupled = cc.CCSD(mf, frozen=ham.molecule.orbitals.n_frozen or None)
    coupled.run(max_cycle=60, conv_tol=1e-6, conv_tol_normt=1e-4)
    data = {"ccsd_t": coupled.e_tot + coupled.ccsd_t(), "ccsd_converged": bool(coupled.converged)}
    return f"others_{name}", data | {"afqmc": sampled(folder, seconds)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "what", choices=["nitrogen", "size", "basis", "porphyrin", "afqmc", "others"]
    )
    parser.add_argument("case", nargs="?")
    parser.add_argument("path", nargs="?")
    parser.add_argument(
        "--seconds", type=float, default=2700, help="the time limit; for nitrogen, 0 omits block2"
    )
    args = parser.parse_args()
    name, data = {
        "nitrogen": lambda: nitrogen(int(args.case), args.seconds),
        "size": lambda: size_of_nevpt2(int(args.case)),
        "basis": lambda: ("size_of_basis", aniline("cc-pV5Z", "auto")),
        "porphyrin": lambda: porphyrin(int(args.case), args.path, args.seconds),
        "afqmc": lambda: afqmc(args.case, args.path, args.seconds),
        "others": lambda: others(args.case, args.path, args.seconds),
    }[args.what]()
    print(name, data)
    save(FOLDER, name, data)


if __name__ == "__main__":
    main()
