"""From a geometry and a choice of basis to a PySCF mean field."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto, scf, symm
from pyscf.lib.exceptions import PointGroupSymmetryError

from nosd_torch.limits import require_memory_for
from nosd_torch.meanfield.electrons import split_electrons
from nosd_torch.readers.basis import choose_basis
from nosd_torch.readers.geometry import Geometry

Array = NDArray[np.float64]

ABELIAN = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}


def abelian_group(mol: Any, tolerance: float) -> tuple[str, str, Array, Array]:
    """The full group, its largest abelian subgroup, the origin, and the axes as rows."""
    saved, symm.geom.TOLERANCE = symm.geom.TOLERANCE, tolerance
    try:
        full, origin, axes = symm.detect_symm(mol._atom, mol._basis)
        name, axes = symm.get_subgroup(full, axes)
    except (RuntimeError, AssertionError, IndexError, KeyError):  # borderline geometries
        return "C1", "C1", np.zeros(3), np.eye(3)
    finally:
        symm.geom.TOLERANCE = saved
    return full, ABELIAN.get(name, name), origin, axes


def mean_field(geometry: Geometry, basis: str, ecp: str | None = None) -> Any:
    """Symmetry-adapted RHF or ROHF, with a second-order solver where the plain one stalls."""
    symbols = [symbol for symbol, _ in geometry.atoms]
    chosen = choose_basis(basis, ecp, list(dict.fromkeys(symbols)))
    total = sum(chosen.n_electrons(symbol) for symbol in symbols) - geometry.charge
    up, down = split_electrons(total, geometry.spin)
    mol = gto.M(
        atom=geometry.atoms,
        unit="bohr",
        charge=geometry.charge,
        spin=up - down,
        verbose=0,
        **chosen.tables(),
    )
    split_electrons(total, up - down, mol.nao)
    require_memory_for(mol.nao)
    group = abelian_group(mol, 1e-8)[1]
    if group != "C1":
        with suppress(PointGroupSymmetryError):  # PySCF's two tests of symmetry can disagree
            mol = mol.copy().build(symmetry=True, symmetry_subgroup=group)
    mf = (scf.RHF if up == down else scf.ROHF)(mol).set(conv_tol=1e-11, chkfile=None)
    if not hasattr(mf, "check_linear_dependency"):  # older PySCF must be asked to drop them
        mf = scf.addons.remove_linear_dep_(mf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's remarks on ill-conditioned overlaps
        mf.kernel()
        if not mf.converged and max(up, down) < mol.nao:
            mf = mf.newton().run(mf.mo_coeff, mf.mo_occ)
    return mf
