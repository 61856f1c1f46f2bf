"""DMRG by block2, with the quickest settings that we know. It needs `pip install ".[block2]"`."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
from pyscf import lib, mp
from pyscf.tools import fcidump


def molecule(mf):
    """A problem that starts from MP2's occupations, clipped so that the sweeps do not stall."""
    from pyblock2._pyscf.ao2mo import integrals

    occupations = np.diag(mp.MP2(mf).run().make_rdm1()).clip(0.35, 1.65)
    return *integrals.get_rhf_integrals(mf, g2e_symm=8), "irrep", occupations


def active_space(path, localised):
    """From an FCIDUMP. Localised orbitals keep their order and start at random."""
    with tempfile.NamedTemporaryFile() as plain:
        data = Path(path).read_bytes()
        plain.write(gzip.decompress(data) if str(path).endswith(".gz") else data)
        plain.flush()
        read = fcidump.read(plain.name, verbose=False)
    size = read["NORB"]
    electrons = read["NELEC"]
    occupations = np.where(np.arange(size) < electrons // 2, 1.65, 0.35)
    start = (None, None) if localised else ("fiedler", occupations)
    return size, electrons, 0, read["ECORE"], read["H1"], read["H2"], [0] * size, *start


def sweeps(problem, schedule, seed=0):
    """Yield energy and discarded weight for each (bond dimension, noise, threshold) in turn."""
    import block2
    from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes

    size, electrons, spin, core, h, eri, labels, order, occupations = problem
    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(
            stack_mem=6 << 30,
            scratch=scratch,
            symm_type=SymmetryTypes.SU2,
            n_threads=lib.num_threads(),
        )
        block2.Random.rand_seed(seed + 1)
        driver.initialize_system(n_sites=size, n_elec=electrons, spin=spin, orb_sym=labels)
        mpo = driver.get_qc_mpo(
            h, eri, core, reorder=order, algo_type=MPOAlgorithmTypes.Conventional, iprint=0
        )
        dimensions, noises, thresholds = map(list, zip(*schedule, strict=True))
        state = driver.get_random_mps("KET", bond_dim=dimensions[0], occs=occupations)
        # Sweeping by hand keeps the environments, which one call a sweep would build again.
        driver.dmrg(mpo, state, n_sweeps=-1, bond_dims=dimensions, noises=noises, thrds=thresholds)
        solver = driver._dmrg
        solver.me.init_environments(False)
        for k in range(len(schedule)):
            yield (
                float(solver.solve(k + 1, k % 2 == 0, 0.0, k)),
                float(solver.discarded_weights[-1]),
            )
