"""The HDF5 file and the XML input of QMCPACK's AFQMC program."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nosd_torch.ansatz.all_electrons import PlainSum
from nosd_torch.hamiltonian.unfrozen import Cholesky


def _pairs(values: Any) -> Any:
    return np.stack([values.real, values.imag], axis=-1)


def write_trial(file: Any, trial: PlainSum) -> None:
    """The group Wavefunction/NOMSD of an open HDF5 file."""
    coeffs, up, down = (x.numpy() for x in trial)
    size, leading = up.shape[1], np.abs(coeffs).argmax()
    group = file.create_group("Wavefunction/NOMSD")
    group["dims"] = np.array([size, up.shape[2], down.shape[2], 2, len(coeffs)], np.int32)
    group["ci_coeffs"] = _pairs(coeffs)
    group["Psi0_alpha"], group["Psi0_beta"] = _pairs(up[leading]), _pairs(down[leading])
    for k, orbitals in enumerate(block for pair in zip(up, down, strict=True) for block in pair):
        count, sparse = orbitals.shape[1], group.create_group(f"PsiT_{k}")
        starts = size * np.arange(count + 1, dtype=np.int32)
        sparse["dims"] = np.array([count, size, count * size], np.int32)
        sparse["data_"] = _pairs(orbitals.conj().T.ravel())
        sparse["jdata_"] = np.tile(np.arange(size, dtype=np.int32), count)
        sparse["pointers_begin_"], sparse["pointers_end_"] = starts[:-1], starts[1:]


def write_hamiltonian(file: Any, form: Cholesky, trial: PlainSum) -> None:
    """The group Hamiltonian, with dense real Cholesky vectors."""
    group, counts = file.create_group("Hamiltonian"), (trial.up.shape[2], trial.down.shape[2])
    group["Energies"], group["hcore"] = np.array([form.core, 0.0]), form.one_body
    group["DenseFactorized/L"] = form.vectors
    group["dims"] = np.array(
        [0, 0, 0, len(form.one_body), *counts, 0, form.vectors.shape[1]], np.int32
    )
    group["ComplexIntegrals"] = np.array([0], np.int32)


def input_text(path: Path, trial: PlainSum) -> str:
    """An input that runs AFQMC on the HDF5 file, from its folder."""
    root, info = ElementTree.Element("simulation", method="afqmc"), {"info": "sizes"}
    source = {"filetype": "hdf5", "filename": path.name}
    sizes = {"NMO": trial.up.shape[1], "NAEA": trial.up.shape[2], "NAEB": trial.down.shape[2]}
    parts = {"wset": "walkers", "ham": "hamiltonian", "wfn": "trial", "prop": "propagator"}
    blocks: list[tuple[str, dict[str, str], dict[str, Any]]] = [
        ("project", {"id": path.stem, "series": "0"}, {}),
        ("AFQMCInfo", {"name": "sizes"}, sizes),
        ("Hamiltonian", {"name": parts["ham"], **info}, source),
        ("Wavefunction", {"name": parts["wfn"], "type": "NOMSD", **info}, source),
        ("WalkerSet", {"name": parts["wset"], "type": "shared"}, {"walker_type": "COLLINEAR"}),
        ("Propagator", {"name": parts["prop"], **info}, {"hybrid": "yes"}),
        ("execute", parts | info, {"timestep": 0.005, "blocks": 1000, "steps": 10, "nWalkers": 20}),
    ]
    for tag, attributes, parameters in blocks:
        block = ElementTree.SubElement(root, tag, attributes)
        for name, value in parameters.items():
            ElementTree.SubElement(block, "parameter", name=name).text = str(value)
    ElementTree.indent(root)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
