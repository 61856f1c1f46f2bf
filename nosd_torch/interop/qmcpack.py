"""The HDF5 file and the XML input of QMCPACK's AFQMC program.

The layouts follow the chapter on AFQMC in QMCPACK's manual.
"""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from nosd_torch.ansatz.all_electrons import PlainSum, plain_sum
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, warn
from nosd_torch.files import replacing
from nosd_torch.interop.afqmc import checked_form
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.unfrozen import Cholesky, NoCholeskyForm

_UHF_WALKERS = 2  # QMCPACK's code for collinear walkers
_NEGLIGIBLE = 1e-12  # entries of a Cholesky vector that the sparse form leaves out


def check_file_name(path: Path) -> None:
    """Refuse a file name with a blank, because QMCPACK reads only its first word."""
    words = path.name.split()
    if words != [path.name]:
        raise InputError(
            f"QMCPACK reads only the first word of a file name, so it could not open "
            f"{path.name!r}. Choose a name without blanks, such as {'_'.join(words)!r}."
        )


def _pairs(values: NDArray[Any]) -> NDArray[np.float64]:
    """Complex numbers as QMCPACK stores them, along a last axis of length 2."""
    return np.stack([values.real, values.imag], axis=-1)


def _write_trial(file: Any, trial: PlainSum) -> None:
    """Write the group Wavefunction/NOMSD. The walkers start from the largest determinant."""
    coeffs, up, down = (x.numpy() for x in trial)
    size = up.shape[1]
    leading = np.abs(coeffs).argmax()
    group = file.create_group("Wavefunction/NOMSD")
    dims = [size, up.shape[2], down.shape[2], _UHF_WALKERS, len(coeffs)]
    group["dims"] = np.array(dims, np.int32)
    group["ci_coeffs"] = _pairs(coeffs)
    group["Psi0_alpha"] = _pairs(up[leading])
    group["Psi0_beta"] = _pairs(down[leading])
    for k, orbitals in enumerate(block for pair in zip(up, down, strict=True) for block in pair):
        count = orbitals.shape[1]
        starts = size * np.arange(count + 1, dtype=np.int32)
        matrix = group.create_group(f"PsiT_{k}")  # the conjugate transpose, in CSR form
        matrix["dims"] = np.array([count, size, count * size], np.int32)
        matrix["data_"] = _pairs(orbitals.conj().T.ravel())
        matrix["jdata_"] = np.tile(np.arange(size, dtype=np.int32), count)
        matrix["pointers_begin_"] = starts[:-1]
        matrix["pointers_end_"] = starts[1:]


def _write_hamiltonian(file: Any, form: Cholesky, trial: PlainSum, sparse: bool) -> None:
    """Write the group Hamiltonian, with real Cholesky vectors in the dense or the sparse form."""
    group = file.create_group("Hamiltonian")
    group["Energies"] = np.array([form.core, 0.0])
    group["hcore"] = form.one_body
    group["ComplexIntegrals"] = np.array([0], np.int32)
    if sparse:
        kept = np.abs(form.vectors) > _NEGLIGIBLE
        entries_and_blocks = [kept.sum(), 1]
        group["Factorized/block_sizes"] = np.array([kept.sum()], np.int32)
        group["Factorized/index_0"] = np.argwhere(kept).astype(np.int32).ravel()
        group["Factorized/vals_0"] = form.vectors[kept]
    else:
        entries_and_blocks = [0, 0]
        group["DenseFactorized/L"] = form.vectors
    sizes = [len(form.one_body), trial.up.shape[2], trial.down.shape[2]]
    group["dims"] = np.array([0, *entries_and_blocks, *sizes, 0, form.vectors.shape[1]], np.int32)


def _input_text(path: Path, trial: PlainSum) -> str:
    """An input that runs AFQMC on the HDF5 file, from that file's folder."""
    info = {"info": "sizes"}
    source = {"filetype": "hdf5", "filename": path.name}
    sizes = {"NMO": trial.up.shape[1], "NAEA": trial.up.shape[2], "NAEB": trial.down.shape[2]}
    names = {"wset": "walkers", "ham": "hamiltonian", "wfn": "trial", "prop": "propagator"}
    blocks: list[tuple[str, dict[str, str], dict[str, Any]]] = [
        ("project", {"id": path.stem, "series": "0"}, {}),
        ("AFQMCInfo", {"name": "sizes"}, sizes),
        ("Hamiltonian", {"name": names["ham"], **info}, source),
        ("Wavefunction", {"name": names["wfn"], "type": "NOMSD", **info}, source),
        ("WalkerSet", {"name": names["wset"], "type": "shared"}, {"walker_type": "COLLINEAR"}),
        ("Propagator", {"name": names["prop"], **info}, {"hybrid": "yes"}),
        ("execute", names | info, {"timestep": 0.005, "blocks": 1000, "steps": 10, "nWalkers": 20}),
    ]
    root = ElementTree.Element("simulation", method="afqmc")
    for tag, attributes, parameters in blocks:
        block = ElementTree.SubElement(root, tag, attributes)
        for name, value in parameters.items():
            ElementTree.SubElement(block, "parameter", name=name).text = str(value)
    ElementTree.indent(root)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"


def _write_input(path: Path, trial: PlainSum) -> None:
    """Write the input beside the HDF5 file, unless one is there that the user may have edited."""
    target = path.with_name(f"{path.name}.xml")
    text = _input_text(path, trial)
    if not target.exists():
        with replacing(target) as temporary:
            temporary.write_text(text)
    elif target.read_text() != text:
        warn(f"{target} differs, and is left as it is. Check its sizes, or remove it.")


def write_qmcpack(
    psi: SlaterSum,
    ham: Hamiltonian,
    path: Path,
    energy: float,
    *,
    active_only: bool,
    full_basis: bool,
    sparse: bool,
) -> None:
    """Write a trial wavefunction and its Hamiltonian, and an input file beside them.

    Args:
        psi: A state of unrestricted determinants without spin rotations, as `compact` returns it.
        ham: The Hamiltonian that was solved.
        path: The HDF5 file. The input's name has a further ".xml".
        energy: The state's variational energy, which is stored as an attribute.
        active_only: Whether to leave a frozen core out.
        full_basis: Whether to add the external orbitals.
        sparse: Whether to write the Cholesky vectors in the sparse form.
    """
    import h5py

    try:
        form = checked_form(psi, ham, active_only, full_basis)
    except NoCholeskyForm:
        form = None
        cause = "the interaction is attractive" if ham.spin_free else "the integrals differ by spin"
        warn(f"{path} holds the trial alone. QMCPACK cannot take the Hamiltonian, as {cause}.")
    if form is None:
        trial = plain_sum(psi, None if active_only else ham.molecule)
    else:
        trial = plain_sum(psi, None).embedded(form.n_core, len(form.one_body))
    exchanged = trial.down.shape[2] > trial.up.shape[2]
    if exchanged:
        trial = PlainSum(trial.coeffs, up=trial.down, down=trial.up)
        warn(
            f"QMCPACK cannot take more down than up electrons, so {path} holds the state with the "
            "two spins exchanged. Its spin densities have the opposite sign."
        )
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        _write_trial(file, trial)
        file["Wavefunction"].attrs.update(energy=energy, spins_exchanged=exchanged)
        if form is not None:
            _write_hamiltonian(file, form, trial, sparse)
    if form is not None:
        _write_input(path, trial)
