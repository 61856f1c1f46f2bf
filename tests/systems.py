"""Small systems and states shared by the tests."""

from functools import cache

import numpy as np
import torch
from pyscf import ao2mo, fci, gto, scf

import nosd_torch as nosd
from nosd_torch.ansatz.edit import particle_hole
from nosd_torch.system.hamiltonian.hamiltonian import for_holes

LIH = "Li 0 0 0; H 0 0 1.6"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def chain(count, spacing):
    return "; ".join(f"H 0 0 {k * spacing}" for k in range(count))


@cache
def mean_field(atom, basis="sto-3g", spin=0, charge=0):
    mol = gto.M(atom=atom, basis=basis, spin=spin, charge=charge, symmetry=True, verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-11)


@cache
def molecule(atom, basis="sto-3g", spin=0, charge=0, frozen=0):
    return nosd.Hamiltonian.from_pyscf(mean_field(atom, basis, spin, charge), frozen=frozen)


@cache
def full_ci(atom, basis="sto-3g", spin=0, charge=0):
    mf = mean_field(atom, basis, spin, charge)
    c = np.asarray(mf.mo_coeff)
    return fci.direct_spin1.kernel(
        c.T @ mf.get_hcore() @ c,
        ao2mo.full(mf.mol, c),
        len(c),
        mf.mol.nelec,
        ecore=mf.energy_nuc(),
        tol=1e-12,
    )[0]


def random_integrals(size, seed, by_spin=False):
    rng = np.random.default_rng(seed)
    h, vectors = rng.normal(size=(2, size, size)), rng.normal(size=(2, 6, size, size)) / 4
    h, vectors = h + h.swapaxes(1, 2), vectors + vectors.swapaxes(2, 3)
    eri = [np.einsum("xpq,xrs->pqrs", vectors[s], vectors[t]) for s, t in ((0, 0), (0, 1), (1, 1))]
    return (h, tuple(eri)) if by_spin else (h[0], eri[0])


@cache
def random_hamiltonian(size, counts, seed=0, by_spin=False):
    return nosd.Hamiltonian.from_arrays(*random_integrals(size, seed, by_spin), counts, core=0.3)


def random_state(ham, n_dets=3, seed=0, **options):
    """Neither orthonormal nor normalised."""
    psi = nosd.SlaterSum.from_reference(ham, n_dets, init="random", seed=seed, **options)
    rng = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for p in psi.parameters():
            p += 0.3 * torch.randn(
                p.shape, generator=rng, dtype=torch.float64 if psi.real else p.dtype
            )
    return psi


def with_overlap(ham, values, seed=0):
    """Two determinants whose overlap matrices have these singular values, for each spin."""
    rng, size, blocks = torch.Generator().manual_seed(seed), ham.n_orbitals, []
    for n, small in zip(ham.n_electrons, values, strict=True):
        basis, mixing = (
            torch.linalg.qr(torch.randn(k, k, generator=rng, dtype=torch.complex128)).Q
            for k in (size, n)
        )
        ket = basis[:, :n].clone()
        for k, sigma in enumerate(small):
            ket[:, k] = sigma * basis[:, k] + (1 - sigma**2) ** 0.5 * basis[:, n + k]
        blocks.append(torch.stack([basis[:, :n], ket @ mixing]))
    return nosd.SlaterSum(torch.tensor([0.8, 0.3 - 0.5j]), blocks)


def _strings(ham):
    unit = torch.eye(ham.n_orbitals)
    up, down = ([[0, 1], [2, 1], [2, 3], [0, 1]], [[0, 1], [0, 3], [2, 3], [1, 2]])
    return nosd.SlaterSum(
        torch.tensor([1, 0.5, -0.4j, 0.3]), [unit[torch.tensor(x)].mT for x in (up, down)]
    )


FORMS = [
    "plain", "projected", "odd spin", "open shell", "real", "generalised", "spin projected",
    "open spin projected", "lattice", "complex momentum", "holes", "strings", "by spin",
    "empty channel", "full channel",
]  # fmt: skip


def form(name, seed=0):
    """A Hamiltonian and a random state for each path through the code."""
    square = molecule("H 0 0 0; H 0 0 1.1; H 0 1.4 0; H 0 1.4 1.1")
    ring = _ring()
    if name == "holes":
        ham = molecule(chain(4, 1.2), spin=1, charge=-1)
        return _holes(ham), particle_hole(random_state(ham, seed=seed))
    if name == "strings":
        return square, _strings(square)
    ham, options = {
        "plain": (square, {"symmetry": "none"}),
        "projected": (square, {}),
        "odd spin": (square, {"spin_parity": "odd", "irrep": "B2u"}),
        "open shell": (molecule(chain(4, 1.2), spin=1, charge=1), {}),
        "real": (square, {"real": True}),
        "generalised": (square, {"generalised": True}),
        "spin projected": (square, {"total_spin": 1}),
        "open spin projected": (
            molecule(chain(4, 1.2), spin=1, charge=1),
            {"symmetry": "auto,spin"},
        ),
        "lattice": (ring, {}),
        "complex momentum": (ring, {"irrep": "T0=0.25turn"}),
        "by spin": (random_hamiltonian(4, (2, 2), by_spin=True), {}),
        "empty channel": (random_hamiltonian(4, (2, 0)), {}),
        "full channel": (random_hamiltonian(4, (4, 2)), {}),
    }[name]
    return ham, random_state(ham, seed=seed, **options)


_holes = cache(for_holes)
_ring = cache(lambda: nosd.Hamiltonian.hubbard(4, -3.0))
