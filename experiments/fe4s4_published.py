"""Published energies of the [4Fe-4S] Hamiltonian, in hartree, with what they cost.

Unless another source is named, they are the data of Zhai et al., arXiv:2601.04621, in the GitHub
repository hczhai/femoco-scripts-2026. Its folder 20-Data has the energies and the sweeps' times,
and 04-Fe4S4 has the logs and the job scripts, which give the cores of a node.
"""

from typing import NamedTuple


class Published(NamedTuple):
    """One energy, and the wall time that it took on so many nodes of so many cores each."""

    energy: float
    hours: float
    nodes: int
    cores: int
    bond_dimension: int | None = None

    @property
    def core_hours(self):
        return self.hours * self.nodes * self.cores


# Spin-adapted DMRG, from 18-fe4s4-sa-dmrg.json: the last sweep at each bond dimension, with the
# time of all sweeps up to it. The two runs end in different couplings of the irons' spins.
DMRG_PARALLEL = [  # <S1 . S2> = 3.2
    Published(-327.214340, 0.105, 4, 64, 500),
    Published(-327.226748, 0.405, 4, 64, 1000),
    Published(-327.234469, 1.31, 4, 64, 2000),
    Published(-327.237836, 3.87, 4, 64, 3000),
    Published(-327.239612, 9.40, 4, 64, 4000),
    Published(-327.241444, 34.0, 4, 64, 6000),
    Published(-327.242385, 89.0, 4, 64, 8000),
]
DMRG_ANTIPARALLEL = [  # <S1 . S2> = -4.5
    Published(-327.237066, 9.48, 12, 96, 4000),
    Published(-327.242778, 37.4, 12, 96, 8000),
    Published(-327.243865, 69.0, 12, 96, 10000),
    Published(-327.245105, 148, 12, 96, 14000),
    Published(-327.246141, 431, 12, 96, 20000),
]
DMRG = [*DMRG_PARALLEL, *DMRG_ANTIPARALLEL[1:]]  # each lies below those before it
DMRG_EXTRAPOLATED = -327.2488  # that of the second run
# For each bond dimension: Li, arXiv:2506.13386, as 70-dmrg-arxiv-2506-13386.py quotes it.
DMRG_IN_OPTIMISED_ORBITALS = {1000: -327.234198, 8000: -327.243261}
# A third party ascribes this bound to the supplement of Zhai et al., for optimised orbitals and
# M = 20000. We have not seen that supplement, and did not find the figure in the data.
SECOND_HAND_BOUND = -327.2470

UHF = -327.089868  # the lowest in 21-fe4s4-uccsdtq.json
# The lowest of three arrangements, of which the highest has -327.244556. It is not variational. The
# time leaves out the UCCSDT that it starts from.
UCCSDTQ = Published(-327.246379, 16.5, 1, 64)

# From the Quantum Advantage Tracker's submissions 8, 57 and 58. The first also had a quantum
# processor for all that time.
SAMPLE_BASED = Published(-326.913, 10, 76032, 48)
TRIM_CI = [Published(-326.913, 0.25, 1, 20), Published(-327.175, 14, 12, 128)]
