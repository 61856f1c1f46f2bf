"""Molecular dynamics of H3+ at constant energy, in ASE. The molecule loses its symmetry at once."""

import numpy as np
from ase import Atoms, units
from ase.md.verlet import VelocityVerlet

import nosd_torch as nosd


def main(basis="6-31g", steps=100, **options):
    atoms = Atoms("H3", [(0, 0, 0), (0, 0.5, 0.8), (0, -0.5, 0.8)])
    atoms.set_velocities([(0, 0.1, 0), (0, 0, 0), (0, 0, 0)])
    atoms.calc = nosd.Calculator(basis, charge=1, **options)
    energies = [
        (atoms.get_potential_energy(), atoms.get_total_energy())
        for _ in VelocityVerlet(atoms, 0.1 * units.fs).irun(steps)
    ]
    potential, total = np.ptp(energies, axis=0)
    print(f"The potential energy varies by {potential:.4f} eV, and the total by {total:.4f} eV.")
    return atoms, potential, total


if __name__ == "__main__":
    main()
