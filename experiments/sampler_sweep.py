"""Does the sampler reproduce the analytic energy of the bare determinants?

    python -m experiments.sampler_sweep

Each system is sampled without a Jastrow factor, in real space and in occupation space, with the
default burn-in. The systems are those on which a sampler goes wrong: separated fragments, ions,
open shells, broken bonds and ECPs, with their atoms in a seeded random order. The states are
optimised for a few steps only, so their local energies still differ between fragments.
"""

import argparse
import random
import sys
from typing import NamedTuple

from pyscf import gto, scf

import nosd_torch as nosd
from experiments.common import save
from experiments.systems import RESULTS
from nosd_torch import vmc

MOST_ERRORS = 4  # standard errors by which a sampled energy may differ from the analytic one
SMALLEST_ERROR = 1e-8  # hartree; an eigenstate has no variance, so only rounding is left


class System(NamedTuple):
    atoms: str  # in angstrom
    basis: str = "6-31g"
    charge: int = 0
    spin: int = 0
    ecp: str | None = None
    frozen: int = 0
    symmetry: str = "auto"


def with_ccecp(atoms, **options):
    return System(atoms, "ccecp-cc-pvdz", ecp="ccecp", **options)


H2 = "H 0 0 0; H 0 0 0.74"
SYSTEMS = {
    "two H2 molecules": System(f"{H2}; H 0 8 0; H 0 8 0.74"),
    "three H2 molecules": System(f"{H2}; H 0 7 0; H 0 7 0.8; H 9 0 0; H 9 0.7 0", "sto-3g"),
    "He and a proton": System("H 0 0 0; He 0 0 6", charge=1),
    "H2 and a proton": System(f"{H2}; H 0 9 0", charge=1),
    "H2 and H": System(f"{H2}; H 0 10 0", spin=1),
    "H2 and hydride": System(f"{H2}; H 0 7 0", "6-31++g", charge=-1),
    "broken H2+": System("H 0 0 0; H 0 0 9", charge=1, spin=1),
    "broken H2": System("H 0 0 0; H 0 0 6"),
    "broken triplet H2": System("H 0 0 0; H 0 0 6", spin=2),
    "broken He2+": System("He 0 0 0; He 0 0 8", charge=1, spin=1),
    "two He atoms 50 A apart": System("He 0 0 0; He 0 0 50"),
    "He and a ghost atom": System("He 0 0 0; ghost-He 0 0 3"),
    "broken H3": System("H 0 0 0; H 0 0 4; H 0 0 9", spin=1, symmetry="none"),
    "broken H4, spin-projected": System(
        "H 0 0 0; H 0 0 3.5; H 0 0 7.5; H 0 0 11", "sto-3g", symmetry="spin"
    ),
    "H3+": System("H 0 0 0; H 0 0 0.87; H 0 0.75 0.435", charge=1),
    "Li+ and H2": System(f"{H2}; Li 0 8 0", charge=1),
    "Li and He": System("Li 0 0 0; He 0 0 7", spin=1),
    "broken LiH, frozen core": System("Li 0 0 0; H 0 0 6", frozen=1),
    "Be2+ and He": System("Be 0 0 0; He 0 0 8", charge=2),
    "water, ccECP": with_ccecp("O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"),
    "Na+ and H2, BFD": System(f"{H2}; Na 0 8 0", "bfd-vdz", charge=1, ecp="bfd"),
    "Li+ and F-, ccECP": with_ccecp("Li 0 0 0; F 0 0 5"),
    "Be and Mg, ccECP": with_ccecp("Be 0 0 0; Mg 0 0 9"),
    "triplet C and H2, ccECP": with_ccecp(f"{H2}; C 0 8 0", spin=2),
}


def solved(name, seed=0):
    """The result of a short optimisation of two determinants, with the atoms shuffled."""
    system = SYSTEMS[name]
    atoms = system.atoms.split(";")
    random.Random(f"{name} {seed}").shuffle(atoms)
    mol = gto.M(
        atom=";".join(atoms),
        basis=system.basis,
        ecp=system.ecp,
        charge=system.charge,
        spin=system.spin,
        verbose=0,
    )
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).newton().run(), frozen=system.frozen)
    return nosd.solve(ham, 2, steps=8, symmetry=system.symmetry, seed=seed)


def compare(result, wavefunction, walkers, samples, seed=0):
    """The sampled energy, and by how many standard errors it differs from the analytic one."""
    found = vmc.estimate(vmc.Sampler(wavefunction, result.hamiltonian, walkers, seed=seed), samples)
    return {
        "energy": found.energy,
        "error": found.error,
        "tau": found.tau,
        "standard_errors": (found.energy - result.energy) / max(found.error, SMALLEST_ERROR),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="only seed 0 is stored")
    seed = parser.parse_args().seed
    data = {}
    deviations = []
    for name in SYSTEMS:
        result = solved(name, seed)
        spaces = {
            "real_space": compare(
                result, vmc.RealSpace(result.state, result.hamiltonian), 500, 60, seed
            ),
            "occupation_space": compare(result, result.state, 200, 20, seed),
        }
        data[name] = {"analytic": result.energy} | spaces
        deviations += [abs(row["standard_errors"]) for row in spaces.values()]
        columns = (
            "{energy:11.6f} +- {error:.6f} ({standard_errors:+.1f})".format(**row)
            for row in spaces.values()
        )
        print(f"{name:26} {result.energy:11.6f}", *columns, flush=True)
    if seed == 0:
        save(RESULTS, "sampler_sweep", data)
    print(f"The largest deviation is {max(deviations):.1f} standard errors.")
    return int(max(deviations) > MOST_ERRORS)


if __name__ == "__main__":
    sys.exit(main())
