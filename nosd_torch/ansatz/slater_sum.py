"""The wavefunction."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.choose_projector import choose_projector
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.start import kicked, starting_orbitals
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.amplitudes import determinant, log_sum, occupied_orbitals, scaled
from nosd_torch.kernels.linalg import orthonormalise, seeded
from nosd_torch.kernels.types import Blocks, chunks, join, take, to_double
from nosd_torch.limits import MAX_DETERMINANTS


def check_size(n_dets: int) -> None:
    """Refuse an impossible number of determinants."""
    if not 1 <= n_dets <= MAX_DETERMINANTS:
        raise InputError(
            f"The number of determinants must be between 1 and {MAX_DETERMINANTS}, not {n_dets}."
        )


class SlaterSum(nn.Module):
    """Psi = P sum_I coeffs[I] |orbitals[0][I]> |orbitals[1][I]>, with P a symmetry projector.

    Args:
        coeffs: shape (N,).
        orbitals: (up, down) of shapes (N, m, n_up) and (N, m, n_down), or one tensor (N, 2m, n) of
            generalised determinants with the up rows first. Columns need not be orthonormal.
        projector: that of another state; none by default.
        real: whether the optimizers must keep the orbitals real.
    """

    def __init__(
        self,
        coeffs: Tensor,
        orbitals: Sequence[Tensor],
        projector: Projector | None = None,
        *,
        real: bool = False,
    ) -> None:
        super().__init__()
        shapes = [tuple(u.shape) for u in orbitals]
        fits = len(shapes) in (1, 2) and all(
            len(s) == 3 and s[:2] == (*coeffs.shape, shapes[0][1]) and s[2] <= s[1] for s in shapes
        )
        if not fits or (len(shapes) == 1 and shapes[0][1] % 2):
            raise InputError(
                "Expected coeffs (N,) with orbitals [(N, m, n_up), (N, m, n_down)] or [(N, 2m, "
                f"n)], not {tuple(coeffs.shape)} with {shapes}."
            )

        def parameter(tensor: Tensor) -> nn.Parameter:
            return nn.Parameter(
                tensor.detach()
                .to(torch.complex128)
                .resolve_conj()
                .clone(memory_format=torch.contiguous_format)
            )

        self.coeffs = parameter(coeffs)
        self.orbitals = nn.ParameterList([parameter(u) for u in orbitals])
        self.projector = projector or Projector.identity(self.n_orbitals)
        self.real = real

    @classmethod
    def from_reference(
        cls,
        ham: Hamiltonian,
        n_dets: int,
        *,
        symmetry: str = "auto",
        irrep: str | None = None,
        spin_parity: str | None = None,
        total_spin: float | None = None,
        init: str = "auto",
        real: bool = False,
        generalised: bool = False,
        seed: int = 0,
    ) -> "SlaterSum":
        """A starting state around the mean field (init="auto"), or of random orbitals ("random").

        `symmetry` is "auto", "none", or a list with commas from auto, point, flip, conjugation,
        axial, lattice and spin. The sector is the reference's unless `irrep`, `spin_parity`
        ("even" or "odd") or `total_spin` names another. Generalised determinants mix the spins, so
        they take the spatial symmetries and conjugation only.
        """
        check_size(n_dets)
        projector = choose_projector(
            ham,
            symmetry,
            irrep=irrep,
            spin_parity=spin_parity,
            total_spin=total_spin,
            real=real,
            generalised=generalised,
        )
        dets = starting_orbitals(ham, n_dets, init, seeded(seed), real, generalised)
        return cls(dets[0].new_full((n_dets,), 1 / n_dets), dets, projector, real=real)

    @property
    def n_dets(self) -> int:
        """The number of determinants that are optimised."""
        return len(self.coeffs)

    @property
    def n_images(self) -> int:
        """The number of symmetry images of each determinant, itself included."""
        return self.projector.n_images

    @property
    def n_orbitals(self) -> int:
        """The number of spatial orbitals."""
        return int(self.orbitals[0].shape[1]) * len(self.orbitals) // 2

    @property
    def n_electrons(self) -> tuple[int, ...]:
        """(n_up, n_down), or (n,) for generalised determinants."""
        return tuple(u.shape[2] for u in self.orbitals)

    def extra_repr(self) -> str:
        return f"n_dets={self.n_dets}, n_images={self.n_images}, sector={self.projector.label!r}"

    def forward(self, occupations: Tensor) -> Tensor:
        """Complex log-amplitudes (...) of strings (..., 2m) of 0 and 1, up block first.

        A string stands for its creation operators in rising order. Where the amplitude is zero, as
        for a wrong number of electrons, the real part is -inf. The state is not normalised.
        """
        size = self.n_orbitals
        if occupations.shape[-1:] != (2 * size,):
            raise InputError(
                f"Occupations must have shape (batch, {2 * size}), up block first, not "
                f"{tuple(occupations.shape)}."
            )
        strings = occupations.reshape(-1, 2 * size).to(self.coeffs.device)
        units, logs = zip(*(scaled(u) for u in self.orbitals), strict=True)
        images = self.projector.images(units)
        weights = self.projector.image_coeffs(self.coeffs)
        log_scales = torch.stack(logs).sum(0).repeat_interleave(self.n_images)
        results = [weights.new_zeros(0)]
        for part in chunks(
            len(strings), 16 * sum(len(u) * u.shape[2] ** 2 for u in images), strings.device
        ):
            terms = weights
            for u, block in zip(images, strings[part].chunk(len(images), dim=1), strict=True):
                terms = terms * determinant(u[:, occupied_orbitals(block, u.shape[2])]).T
            results.append(log_sum(terms, log_scales))
        blocks = zip(strings.chunk(len(self.orbitals), dim=1), self.n_electrons, strict=True)
        valid = torch.stack([(block != 0).sum(1) == n for block, n in blocks]).all(0)
        return torch.where(valid, torch.cat(results), -torch.inf).reshape(occupations.shape[:-1])

    def expand(self) -> "SlaterSum":
        """The same state as a plain sum, with the symmetry images written out.

        After a projection on total spin, the plain sum is one of generalised determinants.
        """
        coeffs, dets = (
            self.projector.image_coeffs(self.coeffs),
            self.projector.images(tuple(self.orbitals)),
        )
        if self.projector.rotates_spin:  # turns about z select the number of up electrons
            up, down = self.n_electrons
            count = 1 + max(
                up - max(0, up + down - self.n_orbitals), min(up + down, self.n_orbitals) - up
            )
            phases = torch.exp(2j * math.pi / count * torch.arange(count).to(coeffs))
            rows = torch.stack([phases, torch.ones_like(phases)], dim=1).repeat_interleave(
                self.n_orbitals, dim=1
            )
            dets = ((dets[0][:, None] * rows[:, :, None]).flatten(0, 1),)
            coeffs = torch.outer(coeffs, phases**-up / count).flatten()
        plain = SlaterSum(coeffs, dets)
        return plain.float() if self.coeffs.dtype == torch.complex64 else plain

    def grow(self, n_new: int, *, seed: int = 0) -> Self:
        """Add determinants with zero coefficients, which leaves the state as it is.

        The new ones lie near the old ones. The parameters are new tensors, so make a new optimizer.
        """
        check_size(n_new)
        check_size(self.n_dets + n_new)
        rng, old = seeded(seed + self.n_dets), unit_form(self)[1]
        parents = torch.arange(n_new, device=self.coeffs.device) % self.n_dets
        fresh = kicked(take(old, parents), 0.2, rng, self.real)
        dets = join(tuple(self.orbitals), tuple(u.to(self.coeffs.dtype) for u in fresh))
        self.coeffs = nn.Parameter(torch.cat([self.coeffs.detach(), self.coeffs.new_zeros(n_new)]))
        self.orbitals = nn.ParameterList([nn.Parameter(u.detach().contiguous()) for u in dets])
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Casts choose the precision only: a real dtype must not drop the imaginary parts."""

        def keep_complex(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            dtype = fn(tensor.real.new_empty(0)).dtype
            if dtype.is_complex:
                return fn(tensor)
            if dtype not in (torch.float32, torch.float64):
                raise InputError(
                    f"A SlaterSum cannot be held in {dtype}. Use single or double precision."
                )
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))

        super()._apply(keep_complex, recurse)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(
            {f"{prefix}projector.{k}": v.clone() for k, v in self.projector.tensors().items()}
        )
        destination[f"{prefix}real"] = torch.tensor(self.real, device="cpu")

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *rest: Any,
    ) -> None:
        names = [f"projector.{name}" for name in self.projector.tensors()] + ["real"]
        found = {
            name.removeprefix("projector."): state_dict.pop(prefix + name)
            for name in names
            if prefix + name in state_dict
        }
        if len(found) == len(names):
            self.projector, self.real = Projector.from_tensors(found), bool(found["real"])
        else:
            missing += [
                prefix + name for name in names if name.removeprefix("projector.") not in found
            ]
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *rest)

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Tensor]) -> "SlaterSum":
        """Rebuild a state of any size from its `state_dict()`."""
        orbitals = [state_dict[name] for name in ("orbitals.0", "orbitals.1") if name in state_dict]
        psi = cls(state_dict["coeffs"], orbitals)
        psi.load_state_dict(state_dict)
        return psi


def unit_form(psi: SlaterSum) -> tuple[Tensor, Blocks]:
    """Coefficients and orthonormal orbitals of the same state, detached, in double precision."""
    dets, _, factor = orthonormalise(to_double(tuple(u.detach() for u in psi.orbitals)))
    return psi.coeffs.detach() * factor, dets


@torch.no_grad()
def assign(psi: SlaterSum, coeffs: Tensor, dets: Blocks) -> None:
    """Overwrite the parameters in place."""
    for parameter, value in zip((psi.coeffs, *psi.orbitals), (coeffs, *dets), strict=True):
        parameter.copy_(value)
