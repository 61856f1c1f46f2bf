"""The energy of a stored singlet, by NumPy and PySCF alone. It shares no code with the package.

    python experiments/check_singlet.py FCIDUMP STATE.npz

The file holds `coeffs` (N,) and the orbitals `up` and `down` (N, m, n) of N determinants, over the
m orbitals of the FCIDUMP. Integer orbitals have a last axis of real and imaginary parts, in units
of 1/32767. The state is the real part of

    P sum_k coeffs[k] |up[k], down[k]>,

where P projects on the total spin S = 0. If the FCIDUMP has 2n electrons, a determinant creates its
orbitals in the vacuum. If it has 2(m - n), they are holes, which it removes from the full shell.

Nothing is approximated: every pair of determinants is evaluated in double precision, by Löwdin's
rules for non-orthogonal determinants. These invert the pair's overlap matrix, which must not be
singular.
"""

import argparse
import gzip
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from pyscf import ao2mo
from pyscf.tools import fcidump

INTEGER_UNIT = 1 / 32767
KETS_AT_ONCE = 128
SHARES = 20  # the bras are dealt out into this many shares for each core


def for_holes(core, h, eri):
    """The same Hamiltonian, after exchanging the creation and the annihilation operators."""
    fock = h + 2 * np.einsum("pqrr->pq", eri) - np.einsum("prrq->pq", eri)
    return core + np.trace(h + fock), -fock, eri


def elements(h, eri, bra, kets):
    """<bra|H P|ket> and <bra|P|ket> for one bra (2, m, n) and many kets (K, 2, m, n).

    Between states with S_z = 0, P is the mean over cos(beta) of the spin rotations by beta about y.
    The spins go up to n, so the integrand is a polynomial of degree n. The Gauss-Legendre rule
    below integrates it exactly.
    """
    _, m, n = bra.shape
    bra = bra.conj()
    # (ip|jq), where i and j are orbitals of the bra with the spins s and t; [s, t, p, i, q, j].
    half = np.einsum("sai,apbq,tbj->stpiqj", bra, eri, bra, optimize=True)
    coulomb = half.reshape(2, 2, m * n, m * n)
    exchange = half.swapaxes(3, 5).reshape(2, 2, m * n, m * n)
    same_spin = [(coulomb[s, s] - exchange[s, s]) / 2 for s in (0, 1)]
    one_body = (h @ bra).reshape(2, m * n)

    def form(left, matrix, right):
        return np.einsum("kx,kx->k", left @ matrix, right)

    found = np.zeros((2, len(kets)), complex)
    for first in range(0, len(kets), KETS_AT_ONCE):
        some = slice(first, first + KETS_AT_ONCE)
        up, down = kets[some].swapaxes(0, 1)
        for cosine, weight in zip(*np.polynomial.legendre.leggauss(n // 2 + 1), strict=True):
            c, s = np.sqrt((1 + cosine) / 2), np.sqrt((1 - cosine) / 2)
            rotated = np.block([[c * up, -s * down], [s * up, c * down]])
            overlap = np.concatenate([bra[0].T @ rotated[:, :m], bra[1].T @ rotated[:, m:]], axis=1)
            # The ket's orbitals, mixed so that each overlaps only one orbital of the bra.
            dual = (rotated @ np.linalg.inv(overlap)).reshape(-1, 2, m, 2, n)
            uu, ud, du, dd = dual.transpose(1, 3, 0, 2, 4).reshape(4, -1, m * n)
            local = uu @ one_body[0] + dd @ one_body[1]
            local += form(uu, same_spin[0], uu) + form(dd, same_spin[1], dd)
            local += form(uu, coulomb[0, 1], dd) - form(ud, exchange[0, 1], du)
            projected = weight / 2 * np.linalg.det(overlap)
            found[:, some] += projected * local, projected
    return found


def sums_over_bras(h, eri, coeffs, dets, bras):
    """What some bras add to <H> and to the norm. The pair (l, k) adds as much as (k, l)."""
    total = np.zeros(2)
    for k in bras:
        weights = 2 * coeffs[k:]
        weights[0] /= 2
        kets = np.concatenate([dets[k:], dets[k:].conj()])  # the real part is their sum
        row = elements(h, eri, dets[k], kets) @ np.concatenate([weights, weights.conj()])
        total += (coeffs[k].conj() * row).real
    return total


def singlet_energy(core, h, eri, electrons, coeffs, up, down, mapper=map, shares=1):
    """The energy of a state, for integrals h (m, m) and eri (m, m, m, m) in chemists' order."""
    dets = np.stack([up, down], axis=1)
    if dets.dtype.kind == "i":
        dets = INTEGER_UNIT * (dets[..., 0] + 1j * dets[..., 1])
    m, n = dets.shape[2:]
    if m != len(h) or electrons not in (2 * n, 2 * (m - n)):
        raise ValueError(f"The state does not have {electrons} electrons in {len(h)} orbitals.")
    if electrons != 2 * n:
        core, h, eri = for_holes(core, h, eri)
    work = partial(sums_over_bras, h, eri, coeffs.astype(complex), dets.astype(complex))
    numerator, norm = sum(mapper(work, [range(k, len(dets), shares) for k in range(shares)]))
    return core + numerator / norm


def read_fcidump(path):
    """The constant, the integrals and the number of electrons. The file may be gzipped."""
    data = Path(path).read_bytes()
    with tempfile.NamedTemporaryFile() as plain:
        plain.write(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
        plain.flush()
        read = fcidump.read(plain.name, verbose=False)
    eri = ao2mo.restore(1, read["H2"], read["NORB"])
    return read.get("ECORE", 0.0), read["H1"], eri, read["NELEC"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fcidump")
    parser.add_argument("state")
    parser.add_argument("--cores", type=int, default=os.cpu_count(), help="default: all")
    args = parser.parse_args()
    problem, state = read_fcidump(args.fcidump), np.load(args.state)
    # Each new process has one core, so its libraries must not start threads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(args.cores, multiprocessing.get_context("spawn")) as pool:

        def with_progress(work, shares):
            for done, sums in enumerate(pool.map(work, shares), 1):
                print(f"{done / len(shares):.0%}", end="\r", file=sys.stderr)
                yield sums

        energy = singlet_energy(*problem, **state, mapper=with_progress, shares=SHARES * args.cores)
    print(f"{energy:.8f}")


if __name__ == "__main__":
    main()
