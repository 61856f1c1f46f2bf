"""Does a run with no flags find the right state? A seeded sweep, judged by full diagonalisation.

    python -m experiments.sectors [--seed 0] [--every 1]

A warning is founded if the exact spectrum bears it out: a higher spin does lie lower.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from pyscf import ao2mo, fci, gto, scf
from scipy.sparse.linalg import LinearOperator, eigsh

import nosd_torch as nosd
from experiments.common import save
from experiments.systems import CHEMICAL_ACCURACY, RESULTS

LARGEST_DENSE = 300  # a larger space is diagonalised by Lanczos
SPIN_GAP = 5e-4  # a higher spin counts as lower if it is by this many hartrees


def molecule(atom, spin, charge=0, frozen="auto", basis="sto-3g"):
    mol = gto.M(atom=atom, basis=basis, spin=spin, charge=charge, verbose=0)
    return nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run(max_cycle=200), frozen=frozen)


def ring(count, side):
    radius = side / 2 / np.sin(np.pi / count)
    angles = 2 * np.pi * np.arange(count) / count
    return [("H", (radius * np.cos(x), radius * np.sin(x), 0)) for x in angles]


def lattice(shape, u, electrons, spin):
    return nosd.Hamiltonian.hubbard(shape, u, n_electrons=electrons, spin=spin)


def cases(seed):
    """Names, and functions that make the Hamiltonians."""
    draw = np.random.default_rng(seed).uniform
    found = {}
    for symbol, spins in {
        "Be": (0, 2),
        "B": (1, 3),
        "C": (0, 2, 4),
        "N": (1, 3),
        "O": (0, 2),
    }.items():
        for spin in spins:
            found[f"{symbol} {spin}"] = partial(molecule, symbol, spin, basis="6-31g")
    for a, b, length, spins in [
        ("C", "H", 1.1, (1, 3)), ("N", "H", 1.0, (0, 2)), ("O", "H", 1.0, (1, 3)),
        ("B", "B", 1.6, (0, 2, 4)), ("C", "C", 1.25, (0, 2)), ("B", "N", 1.3, (0, 2)),
        ("C", "N", 1.2, (1, 3)), ("N", "O", 1.15, (1,)), ("O", "O", 1.2, (0, 2)),
        ("Be", "O", 1.3, (0,)), ("N", "N", 1.1, (0, 2)), ("Li", "H", 1.6, (0,)),
    ]:  # fmt: skip
        for spin in spins:
            r = round(length * draw(0.95, 1.7), 2)
            found[f"{a}{b} {r} {spin}"] = partial(molecule, f"{a} 0 0 0; {b} 0 0 {r}", spin)
    for symbol, spins in {"C": (0, 2), "N": (1, 3), "O": (0, 2), "B": (1,)}.items():
        for spin in spins:
            r = round(draw(1.0, 1.6), 2)
            angle = round(draw(90, 179))
            atom = f"{symbol}; H 1 {r}; H 1 {r} 2 {angle}"
            found[f"{symbol}H2 {r} {angle} {spin}"] = partial(molecule, atom, spin)
    for count, charge in [(3, 0), (4, 0), (5, 0), (5, 1), (6, 0), (6, 2), (7, 0), (8, 0)]:
        for spin in range((count - charge) % 2, min(count - charge, 3), 2):
            side = round(draw(0.8, 2.2), 2)
            found[f"H{count}{'+' * charge} {side} {spin}"] = partial(
                molecule, ring(count, side), spin, charge
            )
    for shape, electrons in [
        (4, 3),
        (4, 4),
        (5, 4),
        (6, 4),
        (6, 5),
        ((2, 3), 6),
        ((2, 3), 4),
        (7, 6),
        ((2, 4), 6),
    ]:
        for spin in range(electrons % 2, 4, 2):
            u = round(draw(1, 10), 1)
            found[f"Hubbard {shape} {electrons} U={u} {spin}"] = partial(
                lattice, shape, u, electrons, spin
            )
    return found


def lowest(ham, counts, penalty):
    """The lowest eigenvalue of H + penalty (S^2 - M (M + 1)), by Lanczos from a random vector."""
    size = ham.n_orbitals
    integrals = ham.integrals
    if min(counts) < 0 or max(counts) > size:
        return np.inf
    eri = ao2mo.restore(4, integrals.two_body.block(0, 0).numpy().copy(), size)
    folded = fci.direct_spin1.absorb_h1e(integrals.one_body[0].numpy(), eri, size, counts, 0.5)
    shape = [fci.cistring.num_strings(size, n) for n in counts]
    m = (counts[0] - counts[1]) / 2

    def apply(vector):
        vector = np.ascontiguousarray(vector).reshape(shape)
        spin = fci.spin_op.contract_ss(vector, size, counts) - m * (m + 1) * vector
        return (fci.direct_spin1.contract_2e(folded, vector, size, counts) + penalty * spin).ravel()

    count = shape[0] * shape[1]
    if count < LARGEST_DENSE:
        return np.linalg.eigvalsh([apply(x) for x in np.eye(count)])[0] + integrals.core
    start = np.random.default_rng(0).normal(size=count)
    operator = LinearOperator((count, count), apply, dtype=float)
    return eigsh(operator, 1, which="SA", v0=start, tol=1e-8, ncv=40)[0][0] + integrals.core


def judge(ham, **options):
    """The error, and which of the run's warnings the exact spectrum does not bear out."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nosd.NosdWarning)
        result = nosd.solve(ham, **options)
    up, down = ham.n_electrons
    exact = lowest(ham, (up, down), 0.5)
    higher = lowest(ham, (up + 1, down - 1), 0.0)
    messages = [str(x.message) for x in caught if x.category is nosd.NosdWarning]
    of_spin = [x for x in messages if "below this state" in x]
    return {
        "term": result.term,
        "mha": round(1e3 * (result.energy - exact), 4),
        "right": bool(abs(result.energy - exact) < CHEMICAL_ACCURACY / 10),
        "higher_spin_is_lower": bool(higher < exact - SPIN_GAP),
        "told_of_spin": bool(of_spin),
        "unfounded": [x for x in messages if not (x in of_spin and higher < exact)],
        "candidates": len(result.trials),
        "seconds": round(result.seconds, 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="run only every so many systems")
    args = parser.parse_args()
    data = {}
    for name, make in list(cases(args.seed).items())[:: args.every]:
        data[name] = judge(make())
        print(name, data[name], flush=True)
    rows = data.values()
    print(
        f"{len(data)} systems: {sum(not x['right'] for x in rows)} wrong,",
        f"{sum(bool(x['unfounded']) for x in rows)} with an unfounded warning,",
        f"{sum(x['told_of_spin'] for x in rows)} told of a higher spin,",
        f"{sum(x['higher_spin_is_lower'] and not x['told_of_spin'] for x in rows)} not told of one",
    )
    if args.every == 1:
        save(RESULTS, "sectors", data)
