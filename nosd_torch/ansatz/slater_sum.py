"""The wavefunction."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.choose_projector import choose_projector
from nosd_torch.ansatz.projector import Projector, sector_from_label
from nosd_torch.ansatz.sector import SpinParity
from nosd_torch.ansatz.start import Init, kicked, starting_orbitals
from nosd_torch.errors import InputError
from nosd_torch.kernels.amplitudes import determinant, log_sum, occupied_orbitals, scaled
from nosd_torch.kernels.autograd import is_traced, making_constants
from nosd_torch.kernels.linalg import orthonormalise, seeded
from nosd_torch.kernels.types import Blocks, chunks, join, take, to_double
from nosd_torch.limits import MAX_DETERMINANTS
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_NEW_DETERMINANT_DISTANCE = 0.2  # the rotation that sets a new determinant apart from its parent


def check_size(n_dets: int) -> None:
    """Refuse an impossible number of determinants."""
    if not 1 <= n_dets <= MAX_DETERMINANTS:
        raise InputError(
            f"The number of determinants must be between 1 and {MAX_DETERMINANTS}, not {n_dets}."
        )


def _hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register a complex128 parameter itself, a copy that keeps its graph, or a new parameter."""

    def complex_copy(x: Tensor) -> Tensor:
        return x.to(torch.complex128).resolve_conj().clone(memory_format=torch.contiguous_format)

    vars(module).pop(name, None)  # a list's placeholder
    if isinstance(tensor, nn.Parameter) and tensor.dtype == torch.complex128:
        module.register_parameter(name, tensor)
    elif is_traced(tensor):
        module.register_buffer(name, complex_copy(tensor))
    else:
        with making_constants():
            module.register_parameter(name, nn.Parameter(complex_copy(tensor.detach())))


class SlaterSum(nn.Module):
    r"""A symmetry-projected sum of non-orthogonal Slater determinants.

    $$\Psi = P \sum_{I=1}^N c_I \, |U_I^\uparrow\rangle |U_I^\downarrow\rangle$$

    The parameters `coeffs` and `orbitals` hold $c$ and $U$, in complex128. The projector $P$
    averages over symmetry operations, which map each determinant to its *images*.

    A given complex128 parameter is held itself, and so is shared with its owner. Any other tensor
    that autograd follows, such as a network's output, keeps its graph and is held as a buffer.
    The rest are copied into new parameters.

    Args:
        coeffs: The coefficients, shape (N,).
        orbitals: Two tensors of shapes (N, m, n_up) and (N, m, n_down), for m orbitals. One
            tensor (N, 2m, n), with the up rows first, gives generalised determinants. The columns
            need not be orthonormal.
        projector: The projector of another state. By default there is none.
        real: Whether the optimizers must keep the orbitals real.

    Examples:
        >>> occupied = torch.eye(4)[None, :, :1]
        >>> hartree_fock = nosd.SlaterSum(torch.ones(1), [occupied, occupied])
        >>> round(nosd.energy(hartree_fock, ham).item(), 4)
        -1.1268
    """

    coeffs: Tensor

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
        _hold(self, "coeffs", coeffs)
        self.orbitals = nn.ParameterList([None] * len(orbitals))
        for s, u in enumerate(orbitals):
            _hold(self.orbitals, str(s), u)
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
        spin_parity: SpinParity | None = None,
        total_spin: float | None = None,
        init: Init = "auto",
        real: bool = False,
        generalised: bool = False,
        seed: int = 0,
    ) -> "SlaterSum":
        """A starting state for an optimizer.

        Args:
            ham: The Hamiltonian, whose mean field and symmetries are used.
            n_dets: The number of determinants.
            symmetry: The projections to apply: "auto", "none", or a list with commas from auto,
                point, flip, conjugation, axial, lattice and spin.
            irrep: The spatial sector, as a name such as "B1g" or as characters such as "T0=-1".
                By default it is that of the mean field.
            spin_parity: Whether the total spin is even or odd, for as many up as down electrons.
            total_spin: The total spin S to project on.
            init: "auto" starts near the mean field, and "random" from random orbitals.
            real: Whether the orbitals are real.
            generalised: Whether each orbital mixes the two spins. Such determinants take only the
                spatial symmetries and complex conjugation.
            seed: The seed of the random part of the orbitals.

        Returns:
            The state, on the CPU.

        Examples:
            >>> nosd.SlaterSum.from_reference(ham, 3).n_dets
            3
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
        """The amplitudes of occupation strings. The state is not normalised.

        Args:
            occupations: Strings of 0 and 1, shape (..., 2m), with the up orbitals first. A string
                stands for its creation operators in rising order.

        Returns:
            The complex logarithm of each amplitude, shape (...). Where the amplitude is zero, as
            for a wrong number of electrons, the real part is -inf.

        Examples:
            >>> psi(torch.tensor([[1, 0, 0, 0, 1, 0, 0, 0]])).shape
            torch.Size([1])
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
        string_bytes = 16 * sum(len(u) * u.shape[2] ** 2 for u in images)
        for part in chunks(len(strings), string_bytes, strings.device):
            terms = weights
            for u, block in zip(images, strings[part].chunk(len(images), dim=1), strict=True):
                matrices = u[:, occupied_orbitals(block, u.shape[2])]
                terms = terms * determinant(matrices, often_singular=True).T
            results.append(log_sum(terms, log_scales))
        blocks = zip(strings.chunk(len(self.orbitals), dim=1), self.n_electrons, strict=True)
        valid = torch.stack([(block != 0).sum(1) == n for block, n in blocks]).all(0)
        return torch.where(valid, torch.cat(results), -torch.inf).reshape(occupations.shape[:-1])

    def expand(self) -> "SlaterSum":
        """The same state as a plain sum, with the symmetry images written out.

        Returns:
            A state without a projector. After a projection on total spin its determinants are
            generalised ones; `compact` gives unrestricted ones. It has parameters of its own,
            unless this state's tensors are computed: it then keeps their graph.

        Examples:
            >>> psi.expand().n_dets == psi.n_dets * psi.n_images
            True
        """
        coeffs = self.projector.image_coeffs(self.coeffs)
        dets = self.projector.images(tuple(self.orbitals))
        if self.projector.rotates_spin:  # rotations about z select the number of up electrons
            up, down = self.n_electrons
            size = self.n_orbitals
            fewest_up, most_up = max(0, up + down - size), min(up + down, size)
            count = 1 + max(up - fewest_up, most_up - up)
            phases = torch.exp(2j * math.pi / count * torch.arange(count).to(coeffs))
            rows = torch.stack([phases, torch.ones_like(phases)], dim=1).repeat_interleave(size, 1)
            dets = ((dets[0][:, None] * rows[:, :, None]).flatten(0, 1),)
            coeffs = torch.outer(coeffs, phases**-up / count).flatten()
        with torch.set_grad_enabled(torch.is_grad_enabled() and not holds_parameters(self)):
            plain = SlaterSum(coeffs, dets)
        return plain.float() if self.coeffs.dtype == torch.complex64 else plain

    def grow(self, n_new: int, *, seed: int = 0) -> Self:
        """Add determinants with zero coefficients, which leaves the state as it is.

        The parameters are new tensors afterwards, so make a new optimizer.

        Args:
            n_new: How many determinants to add. They lie near the old ones.
            seed: The seed of their random displacement.

        Returns:
            This state.

        Examples:
            >>> nosd.SlaterSum.from_reference(ham, 2).grow(3).n_dets
            5
        """
        check_size(n_new)
        check_parameters(self)
        check_size(self.n_dets + n_new)
        rng = seeded(seed + self.n_dets)
        old = unit_form(self)[1]
        parents = torch.arange(n_new, device=self.coeffs.device) % self.n_dets
        fresh = kicked(take(old, parents), _NEW_DETERMINANT_DISTANCE, rng, self.real)
        dets = join(tuple(self.orbitals), tuple(u.to(self.coeffs.dtype) for u in fresh))
        coeffs = torch.cat([self.coeffs, self.coeffs.new_zeros(n_new)])
        self.coeffs, *orbitals = (
            nn.Parameter(new.detach().contiguous(), own.requires_grad)
            for new, own in zip((coeffs, *dets), (self.coeffs, *self.orbitals), strict=True)
        )
        self.orbitals = nn.ParameterList(orbitals)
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

    def _settings(self) -> dict[str, Tensor]:
        """What a state dict holds beside the parameters."""
        tensors = {f"projector.{k}": v.clone() for k, v in self.projector.tensors().items()}
        return tensors | {"real": torch.tensor(self.real, device="cpu")}

    def _save_to_state_dict(self, state_dict: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state_dict, prefix, keep_vars)
        state_dict.update({prefix + name: x for name, x in self._settings().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *rest: Any,
    ) -> None:
        if (label := state_dict.pop(f"{prefix}projector.label", None)) is not None:
            state_dict[f"{prefix}projector.sector"] = sector_from_label(label)
        keys = {name.removeprefix("projector."): prefix + name for name in self._settings()}
        found = {name: state_dict.pop(key) for name, key in keys.items() if key in state_dict}
        missing += [key for name, key in keys.items() if name not in found]
        if len(found) == len(keys):
            self.projector = Projector.from_tensors(found)
            self.real = bool(found["real"])
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *rest)

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Tensor]) -> "SlaterSum":
        """Rebuild a state of any size.

        Args:
            state_dict: What the state's `state_dict()` returned. It carries the projector too.

        Returns:
            The state.

        Examples:
            >>> nosd.SlaterSum.from_state_dict(psi.state_dict()).n_images == psi.n_images
            True
        """
        blocks = [state_dict[name] for name in ("orbitals.0", "orbitals.1") if name in state_dict]
        psi = cls(state_dict["coeffs"].detach(), [u.detach() for u in blocks])
        psi.load_state_dict(state_dict)
        return psi


def unit_form(psi: SlaterSum) -> tuple[Tensor, Blocks]:
    """Coefficients and orthonormal orbitals of the same state, detached, in double precision."""
    dets, _, factor = orthonormalise(to_double(tuple(u.detach() for u in psi.orbitals)))
    return psi.coeffs.detach() * factor, dets


def holds_parameters(psi: SlaterSum) -> bool:
    """Whether the coefficients and each block of orbitals are parameters, and distinct ones."""
    tensors = psi.coeffs, *psi.orbitals
    return len({t for t in tensors if isinstance(t, nn.Parameter)}) == len(tensors)


def check_parameters(psi: SlaterSum) -> None:
    """Refuse a state that cannot be changed in place."""
    if not holds_parameters(psi):
        raise InputError(
            "This state's coefficients or orbitals are computed from other tensors, or tied to "
            "each other, so they cannot be changed in place. Train their source with a torch "
            "optimizer on `nosd.energy`, or build the state from detached tensors."
        )
