"""Differences of runs agree with full CI, and those of unlike runs are refused by name."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, qmmm, scf

import nosd_torch as nosd
from nosd_torch.cli.main import main
from tests import systems

H2 = systems.chain(2, 0.74)


def rough(atoms=systems.LIH, basis="sto-3g", wrap=lambda mf: mf, ecp=None, **space):
    mf = wrap(scf.RHF(gto.M(atom=atoms, basis=basis, ecp=ecp, verbose=0))).run()
    return nosd.solve(nosd.Hamiltonian.from_pyscf(mf, **space), 1, steps=0, symmetry="none")


def test_other_spins_charges_and_geometries_agree_with_full_ci(tmp_path, capsys):
    cases = [(H2, 0, 0), (H2, 2, 0), (H2, 1, 1), (systems.chain(2, 1.0), 0, 0)]
    folders = [str(tmp_path / str(k)) for k in range(len(cases))]
    for (atoms, *electrons), out in zip(cases, folders, strict=True):
        nosd.solve(systems.molecule(atoms, "6-31g", *electrons), accuracy=1e-5, out=out)
    exact = np.array([systems.full_ci(atoms, "6-31g", *rest) for atoms, *rest in cases])
    assert main(["compare", *folders, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["compared"] == "estimate" and not found["not_checked"]
    for row, gap in zip(found["differences"], exact[1:] - exact[0], strict=True):
        assert abs(row["difference"] - gap) <= row["uncertainty"] + 1e-9 < 3e-5
        assert row["bound_difference"] == pytest.approx(gap, abs=1e-4)
        units = [row[f"difference_{x}"] / gap for x in ("mha", "kcal_mol", "ev", "cm")]
        assert units == pytest.approx([1e3, 627.5095, 27.21139, 219474.6], rel=1e-3)
    assert main(["compare", *folders]) == 0
    assert f"{found['differences'][0]['difference_ev']:.5f}" in capsys.readouterr().out
    assert main(["compare", folders[0]]) == 2


def test_kinds_of_energy_are_never_mixed():
    ham = nosd.Hamiltonian.from_pyscf(systems.mean_field(H2, "6-31g"), active=(2, 2))
    full, bound = nosd.solve(ham, nevpt2=True), nosd.solve(ham, 1, steps=0)
    for other, kind, gap, has_error in [
        (replace(full, nevpt2s=[-0.5]), "total_energy", -0.5 - full.nevpt2, True),
        (replace(full, nevpt2s=[]), "estimate", 0.0, True),
        (replace(bound, nevpt2s=full.nevpt2s), "total_energy", bound.energy - full.energy, False),
        (bound, "energy", bound.energy - full.energy, False),
    ]:
        found = nosd.compare(full, other)
        (row,) = found["differences"]
        assert (found["compared"], row["uncertainty"] is not None) == (kind, has_error)
        assert row["difference"] == pytest.approx(gap, abs=1e-12)


def test_another_model_is_refused_by_name():
    first, small = rough(), rough(active=(2, 2))
    swapped = nosd.compare(first, rough("H 0 0 0; Li1 0 1.6 0"))
    assert swapped["first"]["value"] == first.energy and len(swapped["differences"]) == 1
    potential = {"Li": gto.basis.parse_ecp("Li nelec 0\nLi ul\n2 1.0 0.1")}
    optimised = replace(small, orbitals_converged=True)
    for pair, cause in [
        ((first, rough(H2)), "atoms"),
        ((first, rough(basis="sto-6g")), "basis"),
        ((first, rough(ecp=potential)), "core potentials"),
        ((first, rough(wrap=lambda mf: mf.sfx2c1e())), "relativity"),
        ((first, rough(wrap=lambda mf: qmmm.mm_charge(mf, [[0, 0, 5]], [1]))), "point charges"),
        ((first, rough(frozen=1)), "frozen"),
        ((first, small), "active spaces"),
        ((small, rough(active=(4, 3))), "active spaces"),
        ((small, rough(active=(2, 2), wrap=lambda mf: mf.density_fit())), "density fitting"),
        ((small, optimised), "CASSCF"),
        ((optimised, replace(small, orbitals_converged=False)), "not converged"),
    ]:
        with pytest.raises(nosd.InputError, match=cause):
            nosd.compare(*pair)


def test_integrals_alone_are_compared_as_far_as_they_tell():
    def run(*shape):
        return nosd.solve(systems.random_hamiltonian(*shape), 1, steps=0, symmetry="none")

    first = run(4, (2, 2))
    assert not nosd.compare(first, run(4, (2, 1)))["not_checked"]  # the ion of the same integrals
    assert nosd.compare(first, run(4, (3, 1), 1))["not_checked"]
    for other, cause in [
        (run(4, (2, 1), 1), "electrons"),
        (run(5, (2, 2)), "orbitals"),
        (rough(H2, "6-31g"), "input"),
    ]:
        with pytest.raises(nosd.InputError, match=cause):
            nosd.compare(first, other)
