"""Local energies in occupation space.

A string is itself a determinant, with columns of the identity as its orbitals. So its frame is a
slice of the integrals, and the amplitudes of all its single and double excitations follow from the
Thouless amplitudes t of the sum's determinants: S t_ai and S (t_ai t_bj - t_aj t_bi).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.transforms import spin_orbital
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import add_rows, eye, invert, real_matmul
from nosd_torch.kernels.pairs import is_regular, split_kets
from nosd_torch.kernels.types import Blocks, chunks, take

LogAmplitude = Callable[[Tensor], Tensor]

_ZERO = 1e-13


class _Frames(NamedTuple):
    """The Hamiltonian around each string.

    Excitations run over block, occupied, then empty orbital.
    """

    occupied: Blocks  # (B, o_s)
    empty: Blocks  # (B, v_s)
    holes: Tensor  # (B, X): each excitation's place in the string
    particles: Tensor  # (B, X)
    energy: Tensor  # (B,)
    fock: Tensor  # (B, X)
    coupling: Tensor  # (B, X, X)


class _Tables:
    """Integrals laid out for slicing."""

    def __init__(self, integrals: Integrals) -> None:
        blocks, size = range(len(integrals.one_body)), len(integrals.one_body[0])
        self.core, self.one_body, self.size = integrals.core, torch.stack(integrals.one_body), size
        shared = integrals.two_body.spin_free
        first = integrals.two_body.block(0, 0)
        direct = {
            (s, t): first if shared else integrals.two_body.block(s, t)
            for s in blocks
            for t in blocks
        }
        own = [direct[s, s] - direct[s, s].transpose(1, 3) for s in blocks[: 1 if shared else 2]]
        direct |= {(s, s): own[s % len(own)] for s in blocks}
        self.coupling = {key: x.reshape(size**2, size**2) for key, x in direct.items()}
        self.field = torch.cat(
            [
                torch.cat(
                    [direct[s, t].diagonal(dim1=0, dim2=1).flatten(0, 1).T for t in blocks], 1
                )
                for s in blocks
            ]
        )

    def frames(self, strings: Tensor, counts: tuple[int, ...]) -> _Frames:
        size, filled = self.size, (strings != 0).to(self.field.dtype)
        orders = torch.argsort(strings.unflatten(1, (-1, size)) == 0, dim=2, stable=True).unbind(1)
        occupied, empty = (
            tuple(x.tensor_split([n], dim=1)[k] for x, n in zip(orders, counts, strict=True))
            for k in (0, 1)
        )
        index = [
            (i[:, :, None] * size + a[:, None, :]).flatten(1)
            for i, a in zip(occupied, empty, strict=True)
        ]
        fock = self.one_body + (filled @ self.field).unflatten(1, self.one_body.shape)
        levels = (fock + self.one_body).diagonal(dim1=2, dim2=3).flatten(1)
        rows = [
            torch.cat(
                [
                    self.coupling[s, t][x].gather(2, y[:, None].expand(-1, x.shape[1], -1))
                    for t, y in enumerate(index)
                ],
                2,
            )
            for s, x in enumerate(index)
        ]
        return _Frames(
            occupied,
            empty,
            torch.cat([x // size + s * size for s, x in enumerate(index)], 1),
            torch.cat([x % size + s * size for s, x in enumerate(index)], 1),
            self.core + (levels * filled).sum(1) / 2,
            torch.cat([fock[:, s].flatten(1).gather(1, x) for s, x in enumerate(index)], 1),
            torch.cat(rows, 1),
        )


def _tables(ham: Hamiltonian, generalised: bool, device: torch.device) -> _Tables:
    key = ("strings", generalised, device)
    if key not in ham.cache:
        ham.cache[key] = _Tables(
            (spin_orbital(ham.integrals) if generalised else ham.integrals).to(device)
        )
    found: _Tables = ham.cache[key]
    return found


def _thouless(frames: _Frames, weights: Tensor, kets: Blocks) -> tuple[Tensor, Tensor]:
    """Each term's amplitude (B, K') on the string and its t (B, K', X).

    Singular terms are split.
    """
    dets, inverses = zip(
        *(
            invert(u[:, rows].transpose(0, 1))
            for u, rows in zip(kets, frames.occupied, strict=True)
        ),
        strict=True,
    )
    overlap = torch.stack(dets).prod(0)
    terms = zip(kets, frames.empty, inverses, strict=True)
    t = torch.cat([(u[:, rows].transpose(0, 1) @ a).mT.flatten(2) for u, rows, a in terms], dim=2)
    safe = is_regular(overlap, inverses, order=2)
    if bool(safe.all()):
        return weights * overlap, t
    string, ket = (~safe).nonzero().T
    unit = eye(kets[0].shape[1], kets[0])
    bras = tuple(unit[rows[string]].mT for rows in frames.occupied)
    parent, share, pieces = split_kets(bras, take(kets, ket))
    string, ket = string[parent], ket[parent]
    dets, inverses = zip(
        *(invert(b[parent].mH @ u) for b, u in zip(bras, pieces, strict=True)), strict=True
    )
    parts = zip(pieces, frames.empty, inverses, strict=True)
    extra = torch.cat([(unit[rows[string]] @ u @ a).mT.flatten(1) for u, rows, a in parts], dim=1)
    # The pieces of each string's singular terms go into new slots behind its regular ones.
    ordered, order = string.sort()
    slot = (torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered))[
        order.argsort()
    ] + len(weights)
    room = int(slot.max()) + 1 - len(weights)
    values = torch.nn.functional.pad(torch.where(safe, weights * overlap, 0), (0, room))
    t = torch.nn.functional.pad(torch.where(safe[:, :, None], t, 0), (0, 0, 0, room))
    values[string, slot], t[string, slot] = weights[ket] * share * torch.stack(dets).prod(0), extra
    return values, t


def _excited(
    strings: Tensor, frames: _Frames, where: Tensor, moves: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply the excitations `moves` (n, 1 or 2) to strings[where].

    Returns the strings and signs.
    """
    result, crossings = (strings[where] != 0).to(torch.int16), torch.zeros_like(where)
    for move in moves.T:
        for places, value in ((frames.holes, 0), (frames.particles, 1)):
            place = places[where, move][:, None]
            crossings += (result.cumsum(1) - result).gather(1, place)[:, 0]
            result.scatter_(1, place, value)
    return result.to(strings.dtype), 1 - 2 * (crossings % 2)


def _connections(frames: _Frames, once: bool) -> tuple[Tensor, Tensor]:
    """Where singles (n, 2) and doubles (n, 3) couple. A double has its holes in order.

    Within one spin it still stands twice, once for each order of its particles, unless `once`.
    """
    holes, particles = frames.holes, frames.particles
    kept = holes[:, :, None] < holes[:, None, :]
    kept &= (torch.lt if once else torch.ne)(particles[:, :, None], particles[:, None, :])
    return (frames.fock.abs() > _ZERO).nonzero(), (kept & (frames.coupling.abs() > _ZERO)).nonzero()


def _connected_sum(
    frames: _Frames,
    strings: Tensor,
    log_amplitude: LogAmplitude,
    minors: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """Sum the matrix elements times the ratios of `log_amplitude`, and times `minors` if given."""
    total, here = frames.energy.to(torch.complex128), log_amplitude(strings)
    for k, (found, elements) in enumerate(
        zip(_connections(frames, minors is None), (frames.fock, frames.coupling), strict=True)
    ):
        for part in chunks(len(found), 64 * strings.shape[1], strings.device):
            where, index = found[part, 0], tuple(found[part].T)
            moved, signs = _excited(strings, frames, where, found[part, 1:])
            terms = (
                elements[index]
                * (log_amplitude(moved) - here[where]).exp()
                * (minors[k][index] if minors else signs)
            )
            add_rows(total, where, terms.to(total.dtype))
    return total


def occupation_energy(
    ham: Hamiltonian, strings: Tensor, psi: SlaterSum | None, factor: LogAmplitude | None
) -> Tensor:
    """<x|H|Psi> / <x|Psi> for strings (B, 2m), where Psi(x) = psi(x) exp(factor(x)).

    Either part may be absent. Only `factor` is evaluated on the connected strings.
    """
    generalised = psi is not None and (len(psi.orbitals) == 1 or psi.projector.rotates_spin)
    tables, counts = (
        _tables(ham, generalised, strings.device),
        (sum(ham.n_electrons),) if generalised else ham.n_electrons,
    )
    excitations = sum(n * (tables.size - n) for n in counts)
    numbers = 2 * excitations * max(excitations, tables.size**2)
    if psi is not None:
        coeffs, dets = unit_form(psi)
        weights, kets = psi.projector.image_coeffs(coeffs), psi.projector.images(dets)
        numbers += 8 * len(weights) * excitations
    result = strings.new_zeros(len(strings), dtype=torch.complex128)
    for part in chunks(len(strings), 8 * numbers, strings.device):
        frames, minors = tables.frames(strings[part], counts), None
        if psi is not None:
            values, t = _thouless(frames, weights, kets)
            weighted = t * (values / values.sum(1, keepdim=True))[:, :, None]
            if factor is None:
                fock = frames.fock[:, :, None] + real_matmul(frames.coupling, t.mT.contiguous()) / 2
                result[part] = frames.energy + (weighted.mT * fock).sum((1, 2))
                continue
            minors = weighted.sum(1), weighted.mT @ t
        if factor is not None:
            result[part] = _connected_sum(frames, strings[part], factor, minors)
    return result
