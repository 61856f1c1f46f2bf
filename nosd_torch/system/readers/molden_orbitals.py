"""The orbitals of a Molden file. IOData knows how each program normalises its functions."""

import math
import re
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
from pyscf import gto
from scipy.special import factorial2

from nosd_torch.errors import InputError
from nosd_torch.limits import MAX_MOLDEN_BYTES
from nosd_torch.system.readers.atoms import element
from nosd_torch.system.readers.text import read_text
from nosd_torch.system.types import Array

_NORM_ERRORS = (1e-6, 1e-4, 1e-2, math.inf)
"""IOData takes the first convention that normalises all orbitals so well. The tightest limit that
the file's digits allow tells the conventions apart best."""


def functions_in_pyscf(basis: Any, positions: Array) -> tuple[Any, Array]:
    """A molecule of Cartesian Gaussians, and IOData's basis functions in them; (Gaussians, AOs).

    PySCF sorts an atom's shells and normalises their contractions, so its tables are filled here.
    """
    from iodata.convert import CCA_CONVENTIONS, convert_conventions, iter_cart_alphabet

    mol = gto.fakemol_for_charges(positions)
    numbers, rows, blocks = list(mol._env), [], []
    for shell in basis.shells:
        momentum, start = int(shell.angmoms[0]), len(numbers)
        rows.append([shell.icenter, momentum, shell.nexp, 1, 0, start, start + shell.nexp, 0])
        numbers += [*shell.exponents, *shell.coeffs[:, 0] * gto.gto_norm(momentum, shell.exponents)]
        if shell.kinds[0] == "p" or momentum < 2:
            blocks.append(gto.cart2sph(momentum, normalized="sp"))
        else:  # PySCF normalises only the radial part of a Cartesian function from d on
            powers = np.array(list(iter_cart_alphabet(momentum)))
            angular = factorial2(2 * powers.clip(min=1) - 1).prod(1) / factorial2(2 * momentum + 1)
            blocks.append(np.diag((4 * np.pi * angular) ** -0.5))
    mol._bas, mol._env, mol.cart = np.array(rows, dtype=np.int32), np.array(numbers), True
    order, signs = convert_conventions(basis, CCA_CONVENTIONS, reverse=True)  # PySCF's order
    return mol, scipy.linalg.block_diag(*blocks)[:, order] * signs


def overlap_of(basis: Any, positions: Array) -> Array:
    """The overlap matrix of IOData's basis, which its own routine needs minutes for if large."""
    mol, functions = functions_in_pyscf(basis, positions)
    return np.asarray(functions.T @ mol.intor("int1e_ovlp") @ functions)


def _in_full(text: str) -> tuple[str, list[str | None]]:
    """The file in the one spelling that IOData takes, and the element of each atom.

    IOData knows neither labels such as "O1", nor Fortran's exponents, nor omitted zeros.
    """
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d+\s)", "e", re.sub(r"\n\s*\n", "\n", text.lower()))
    pieces = re.split(r"(?m)^[ \t]*(\[.*?\])", text)
    sections = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    unit, *atoms = [line.split() for line in sections["[atoms]"].splitlines()]
    flags = re.findall(r"\[(?:\d+[dfg])+\]", text)
    pure = re.findall(r"(?<=\[5)d|(?<=7)f|(?<=9)g", "".join(flags).replace("[5d]", "[5d7f]"))
    size = sum(
        2 * k + 1 if letter.replace("h", "g") in pure else (k + 1) * (k + 2) // 2
        for k, letter in enumerate("spdfgh")
        for _ in re.findall(rf"(?m)^\s*{letter}\s+\d", sections["[gto]"])
    )
    lines = ["[Molden Format]", "[atoms] " + ("angs" if "ang" in "".join(unit) else "au")]
    lines += [" ".join(["h", *atom[1:6]]) for atom in atoms]
    shells = re.sub(r"(?m)^(?=[ \t]*\d+([ \t]+0)?[ \t]*$)", "\n", sections["[gto]"])
    shells = shells.partition("\n")[2]  # Molcas writes a unit behind the heading
    lines += [*flags, "[gto]", shells.strip(), "", "[mo]"]
    for header, rows in re.findall(r"(?m)((?:^.*=.*\n)+)([^=]*\n)", sections["[mo]"]):
        words = rows.split()
        values = dict.fromkeys(range(1, size + 1), "0")
        values.update(zip(map(int, words[::2]), words[1::2], strict=True))
        lines += ["ene=0", "spin=alpha", header.strip(), *(f"{k} {x}" for k, x in values.items())]
    return "\n".join(lines) + "\n", [element(atom[0]) for atom in atoms]


def load_orbitals(path: Path) -> tuple[Any, list[str | None]]:
    """IOData's record of a Molden file, and the element of each atom.

    The caller must check that the orbitals which it uses are orthonormal.
    """
    import iodata
    from iodata.formats import molden

    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),  # IOData reports each convention that it meets
        mock.patch.object(molden, "compute_overlap", overlap_of, create=True),
        suppress(KeyError, IndexError, ValueError),
    ):
        text, symbols = _in_full(read_text(path, MAX_MOLDEN_BYTES))
        (copy := Path(folder, "orbitals.molden")).write_text(text, "ascii", errors="replace")
        for limit in _NORM_ERRORS:
            with suppress(iodata.utils.LoadError):
                return iodata.load_one(str(copy), norm_threshold=limit), symbols
    raise InputError(
        f"Cannot read orbitals from {path}. Pass a whole Molden file with the sections [Atoms], "
        "[GTO] and [MO], and shells from s to h other than sp."
    )
