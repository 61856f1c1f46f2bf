"""The energy of Re P(S=0) sum_k coeffs[k] |up[k]> |down[k]>, by NumPy and PySCF alone.

    python experiments/check_singlet.py FCIDUMP STATE.npz

It shares no code with the package. The FCIDUMP must not be gzipped.
"""

import sys

import numpy as np
from pyscf import ao2mo
from pyscf.tools import fcidump


def singlet_energy(core, h, eri, coeffs, up, down):
    """Loewdin's rules for every pair, with the ket rotated in spin by Gauss-Legendre angles."""
    size, count = up.shape[1:]
    dets = np.block([[up, 0 * down], [0 * up, down]]).astype(complex)
    coulomb = eri.reshape(size**2, -1)
    exchange = eri.transpose(0, 3, 2, 1).reshape(size**2, -1)
    kets = np.concatenate([dets, dets.conj()])
    ket_coeffs = np.append(coeffs, coeffs.conj())
    numerator = norm = 0

    def times(values, table):
        return values.real.copy() @ table + 1j * (values.imag.copy() @ table)

    for cosine, weight in zip(*np.polynomial.legendre.leggauss(count // 2 + 1), strict=True):
        c, s = np.sqrt((1 + cosine) / 2), np.sqrt((1 - cosine) / 2)
        rotated = np.kron([[c, -s], [s, c]], np.eye(size)) @ kets
        for coeff, bra in zip(coeffs.conj(), dets.conj().swapaxes(1, 2), strict=True):
            overlaps = bra @ rotated
            g = (rotated @ np.linalg.solve(overlaps, bra[None])).reshape(-1, 2, size, 2, size)
            total = (g[:, 0, :, 0] + g[:, 1, :, 1]).reshape(-1, size**2)
            left, right = (
                g.transpose(0, *x).reshape(-1, size**2) for x in ((1, 3, 2, 4), (3, 1, 2, 4))
            )
            pairs = (times(total, coulomb) * total).sum(1)
            pairs -= (times(left, exchange) * right).reshape(len(g), -1).sum(1)
            terms = weight * coeff * ket_coeffs * np.linalg.det(overlaps)
            numerator += terms @ (total @ h.ravel() + pairs / 2)
            norm += terms.sum()
    return core + numerator.real / norm.real


if __name__ == "__main__":
    read = fcidump.read(sys.argv[1], verbose=False)
    state = np.load(sys.argv[2])
    integrals = read["ECORE"], read["H1"], ao2mo.restore(1, read["H2"], read["NORB"])
    print(f"{singlet_energy(*integrals, **state):.7f}")
