"""The 4 x 4 Hubbard model at U = 4, projected on its space group and on total spin."""

import nosd_torch as nosd

ham = nosd.Hamiltonian.hubbard((4, 4), u=4.0)
result = nosd.solve(ham, 4, symmetry="auto,spin", steps=80, progress=True)
print(f"{result.energy:.6f} in the sector {result.sector}; exact: -13.621855")
