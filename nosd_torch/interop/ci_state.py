"""A state in the place of PySCF's CI vector, and the densities that PySCF asks of it."""

import math
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray
from pyscf import fci

from nosd_torch.ansatz.edit import rotated
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.observables.densities import rdm1, rdm2
from nosd_torch.observables.operators import MAX_STRINGS, fci_vector, spin_square

Array = NDArray[np.float64]


def unsupported(*_: Any, **__: Any) -> NoReturn:
    """Stands in for PySCF's algebra on CI vectors."""
    raise InputError(
        "FCISolver has no linear space of CI vectors, so newton() and the gradients of a state "
        "average are not supported. Use the plain CASSCF kernel, or state_specific_ for gradients."
    )


class CIState(SlaterSum):
    """NumPy sees it as the dense CI vector, which NEVPT2 and `chk_ci` read."""

    ravel = reshape = unsupported
    _known: tuple[torch.Tensor, Array] | None = None

    @classmethod
    def of(cls, psi: SlaterSum) -> "CIState":
        """A copy of a state."""
        return cls(psi.coeffs, list(psi.orbitals), psi.projector, real=psi.real)

    def pair_density(self) -> Array:
        """The spin-summed two-body density. CASSCF asks for that of one state again and again."""
        flat = torch.cat([p.detach().flatten() for p in self.parameters()])
        if self._known is None or not torch.equal(self._known[0].to(flat), flat):
            self._known = flat, _real(rdm2(self))
        return self._known[1].copy()

    @property
    def ctypes(self) -> Any:
        """The dense vector's memory, for NEVPT2's C routines."""
        return np.asarray(self).ctypes

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if math.prod(math.comb(self.n_orbitals, n) for n in self.n_electrons) > MAX_STRINGS:
            raise InputError(
                "NEVPT2 and chk_ci need the dense CI vector, which does not fit for this active "
                "space. Leave them out; nosd.solve(..., out=) stores the state itself."
            )
        vector = fci_vector(self).cpu()
        vector = vector / vector.flatten()[vector.abs().argmax()].sgn()
        if vector.imag.norm() > 1e-4:
            raise InputError("PySCF needs a real CI vector. Keep conjugation in `symmetry`.")
        return np.ascontiguousarray(vector.real.numpy(), dtype=dtype)


def _real(tensor: torch.Tensor) -> Array:
    return tensor.real.cpu().numpy().copy()


class Densities:
    """The real parts, in PySCF's conventions. Dense vectors from a checkpoint go to PySCF."""

    def _density(self, order: int, bra: Any, ket: Any, norb: Any, nelec: Any, by_spin: bool) -> Any:
        if isinstance(ket, SlaterSum) and (bra is None or isinstance(bra, SlaterSum)):
            return _real((rdm1 if order == 1 else rdm2)(ket, bra=bra, by_spin=by_spin))
        spin = getattr(self, "spin", None)
        if spin is not None:
            nelec = (int(np.sum(nelec)) + spin) // 2, (int(np.sum(nelec)) - spin) // 2
        name = ("make" if bra is None else "trans") + "_rdm12" + "s" * by_spin
        vectors = [np.asarray(x) for x in (bra, ket) if x is not None]
        return getattr(fci.direct_spin1, name)(*vectors, norb, nelec)[order - 1]

    def make_rdm1(self, ci: Any, norb: Any = None, nelec: Any = None, *_: Any, **__: Any) -> Any:
        """The spin-summed one-body density."""
        return self._density(1, None, ci, norb, nelec, False)

    def make_rdm1s(self, ci: Any, norb: Any = None, nelec: Any = None, *_: Any, **__: Any) -> Any:
        """The same for each spin."""
        return tuple(self._density(1, None, ci, norb, nelec, True))

    def make_rdm12(self, ci: Any, norb: Any = None, nelec: Any = None, *_: Any, **__: Any) -> Any:
        """The spin-summed one- and two-body densities."""
        if not isinstance(ci, CIState) or sum(ci.n_electrons) < 2:
            return tuple(self._density(k, None, ci, norb, nelec, False) for k in (1, 2))
        two = ci.pair_density()
        return np.einsum("pqrr->qp", two) / (sum(ci.n_electrons) - 1), two

    def make_rdm12s(self, ci: Any, norb: Any = None, nelec: Any = None, *_: Any, **__: Any) -> Any:
        """The same as (up, down) and (up-up, up-down, down-down)."""
        return tuple(tuple(self._density(k, None, ci, norb, nelec, True)) for k in (1, 2))

    def trans_rdm1(self, bra: Any, ket: Any, norb: Any = None, nelec: Any = None, **_: Any) -> Any:
        """The spin-summed one-body transition density."""
        return self._density(1, bra, ket, norb, nelec, False)

    def trans_rdm1s(self, bra: Any, ket: Any, norb: Any = None, nelec: Any = None, **_: Any) -> Any:
        """The same for each spin."""
        return tuple(self._density(1, bra, ket, norb, nelec, True))

    def trans_rdm12(self, bra: Any, ket: Any, norb: Any = None, nelec: Any = None, **_: Any) -> Any:
        """The spin-summed one- and two-body transition densities."""
        return tuple(self._density(k, bra, ket, norb, nelec, False) for k in (1, 2))

    def spin_square(self, ci: Any, norb: Any = None, nelec: Any = None, *_: Any, **__: Any) -> Any:
        """<S^2> and 2S + 1."""
        if not isinstance(ci, SlaterSum):
            return fci.spin_square(ci, norb, nelec)
        value = spin_square(ci)
        return value, math.sqrt(1 + 4 * value)

    def transform_ci_for_orbital_rotation(self, ci: Any, norb: Any, nelec: Any, u: Any) -> Any:
        """The state over the orbitals in the columns of `u`."""
        if not isinstance(ci, SlaterSum):
            return fci.addons.transform_ci(ci, nelec, u)
        return CIState.of(rotated(ci, torch.from_numpy(np.array(u).T)))
