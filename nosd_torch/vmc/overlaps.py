"""The sampled overlap of two wavefunctions whose norms are unknown."""

import torch
from torch import Tensor

from nosd_torch.kernels.workers import gathered
from nosd_torch.vmc.sampler import Sampler

_ITERATIONS = 10  # for the ratio of the norms
_TINY = 1e-30  # two states may share no configuration


@torch.no_grad()
def local_projection(sampler: Sampler, other: Sampler) -> Tensor:
    """The values (W,) of phi <phi|psi> / psi at the walkers of psi, over all ranks.

    `sampler` samples psi and `other` samples phi, and both states count as normalised. The overlap
    is taken over the walkers of both, which together sample |psi|^2 + |phi|^2. Those of psi alone
    cross its nodes too slowly to follow a training step, and would make the training oscillate.
    """

    def log_ratio(configurations: Tensor) -> Tensor:
        """log(phi / psi). A complex subtraction would give NaN where psi vanishes."""
        logs = (x.wavefunction(configurations) + 0j for x in (other, sampler))
        phi, psi = map(torch.view_as_real, logs)
        return torch.view_as_complex(gathered(phi - psi))

    on_psi, on_phi = log_ratio(sampler.configurations), log_ratio(other.configurations)
    # Bennett's acceptance ratio finds the shift of the logarithm that makes the two norms equal.
    shift = -torch.cat([on_psi, on_phi]).real.median().nan_to_num(0, 0, 0)
    for _ in range(_ITERATIONS):
        share_of_phi = (2 * (on_psi.real + shift)).sigmoid().mean() + _TINY
        share_of_psi = (-2 * (on_phi.real + shift)).sigmoid().mean() + _TINY
        shift += (share_of_psi / share_of_phi).log() / 2
    overlap = sum(
        ((-1j * x.imag).exp() / (2 * (x.real + shift).cosh())).mean() for x in (on_psi, on_phi)
    )
    return overlap * (on_psi + shift).exp()
