"""The half-filled Hubbard model at U = 4, projected on its space group and on total spin.

The exact energy of the 4 x 4 lattice is -13.621855.
"""

import nosd_torch as nosd


def main(shape=(4, 4), n_dets=4, steps=80):
    ham = nosd.Hamiltonian.hubbard(shape, u=4.0)
    result = nosd.solve(ham, n_dets, symmetry="auto,spin", steps=steps, progress=True)
    print(f"{result.energy:.6f} in the sector {result.sector}")
    return result.energy


if __name__ == "__main__":
    main()
