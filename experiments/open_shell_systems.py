"""Open-shell systems that were written down before any was run, and that no rule was tuned on.

The geometries are models, in angstrom: ideal shapes with typical bond lengths, none of them
optimised. The bases are small so that all can be judged on one core. The energies therefore test
whether a run finds the right state, and say nothing about the real compounds.
"""

from dataclasses import dataclass
from math import cos, pi, radians, sin, sqrt

Atoms = list[tuple[str, tuple[float, float, float]]]

BONDS, ATOMS, COMPLEXES, CLUSTERS = FAMILIES = (
    "Broken bonds",
    "Atoms and ions",
    "Complexes",
    "Bridged clusters",
)
OH_BOND = 0.96


@dataclass(frozen=True)
class System:
    """A user's input, and the active space by which it is judged.

    Attributes:
        family: One of `FAMILIES`.
        atoms: The elements and their positions.
        basis: One name for all elements. It brings its core potentials, if it has any.
        space: The electrons and orbitals that the chemistry needs: each broken bond with its
            antibonding partner, and every open shell whole.
        shells: The atomic orbitals that this space is made of, as labels with commas.
        active: What a user would pass as `active`.
        spin: Twice the total spin.
        charge: The net charge.
    """

    family: str
    atoms: Atoms
    basis: str
    space: tuple[int, int]
    shells: str
    active: str = "auto"
    spin: int = 0
    charge: int = 0

    def xyz(self):
        """The geometry as the text of an XYZ file."""
        rows = [f"{symbol} {x:.10f} {y:.10f} {z:.10f}" for symbol, (x, y, z) in self.atoms]
        return "\n".join([str(len(rows)), "", *rows, ""])


def on_axis(*symbols_and_heights):
    """Atoms on the z axis."""
    return [(symbol, (0.0, 0.0, z)) for symbol, z in symbols_and_heights]


def diatomic(first, second, length):
    return on_axis((first, 0.0), (second, length))


def ring(symbol, count, radius, z=0.0, turn=0.0):
    """A regular polygon around the z axis. Its first corner is `turn` degrees from the x axis."""
    angles = [radians(turn) + 2 * pi * k / count for k in range(count)]
    return [(symbol, (radius * cos(x), radius * sin(x), z)) for x in angles]


def cone(symbol, count, length, angle, apex=0.0, turn=0.0):
    """Atoms at `length` from the height `apex` on the z axis, and `angle` degrees from +z."""
    polar = radians(angle)
    return ring(symbol, count, length * sin(polar), apex + length * cos(polar), turn)


def centre(symbol):
    return on_axis((symbol, 0.0))


def linear(metal, ligand, length):
    return on_axis((metal, 0.0), (ligand, length), (ligand, -length))


def planar(metal, ligand, count, length):
    return centre(metal) + ring(ligand, count, length)


def tetrahedral(metal, ligand, length):
    height, radius = length / sqrt(3), length * sqrt(2 / 3)
    return centre(metal) + ring(ligand, 2, radius, height) + ring(ligand, 2, radius, -height, 90)


def octahedral(metal, ligand, length):
    return linear(metal, ligand, length) + ring(ligand, 4, length)


def waters(length):
    """Two water ligands on the z axis, with their hydrogens in the xz plane."""
    hydrogens = cone("H", 2, OH_BOND, 53, length) + cone("H", 2, OH_BOND, 127, -length)
    return on_axis(("O", length), ("O", -length)) + hydrogens


def ammonias(length):
    """Two staggered ammonia ligands on the z axis."""
    hydrogens = cone("H", 3, 1.02, 68, length) + cone("H", 3, 1.02, 112, -length, turn=60)
    return on_axis(("N", length), ("N", -length)) + hydrogens


def bridges(ligand, count, radius, turn=0.0):
    """A ring of bridging atoms, or of hydroxides whose hydrogens point outwards."""
    if ligand != "OH":
        return ring(ligand, count, radius, turn=turn)
    return ring("O", count, radius, turn=turn) + ring("H", count, radius + OH_BOND, turn=turn)


def dimer(metal, distance, ligand, count, length):
    """Two metals at `distance`, with `count` bridging ligands at `length` from both."""
    half = distance / 2
    metals = on_axis((metal, half), (metal, -half))
    return metals + bridges(ligand, count, sqrt(length**2 - half**2))


def trimer(metal, distance, ligand, length):
    """A triangle of metals, with a ligand in its plane that bridges each edge."""
    radius = distance / sqrt(3)
    outer = radius / 2 + sqrt(length**2 - distance**2 / 4)
    return ring(metal, 3, radius) + bridges(ligand, 3, outer, turn=60)


def bond(atoms, basis, space, shells, **options):
    return System(BONDS, atoms, basis, space, shells, **options)


def d_shells(family, atoms, basis, electrons, *, auto=False, **options):
    """A system that is judged in the 3d shells of its metal, which is its first element."""
    metal = atoms[0][0]
    orbitals = 5 * sum(symbol == metal for symbol, _ in atoms)
    label = f"{metal} 3d"
    active = "auto" if auto else label
    return System(family, atoms, basis, (electrons, orbitals), label, active, **options)


def in_two_spins(name, spins, *arguments, **options):
    """A complex in two spin states, whose names end in their multiplicities."""
    return {f"{name}-{x + 1}": d_shells(COMPLEXES, *arguments, spin=x, **options) for x in spins}


_CH3CL = diatomic("C", "Cl", 3.0) + cone("H", 3, 1.08, 98)
_CH2NH = diatomic("C", "N", 2.8) + cone("H", 2, 1.08, 118) + cone("H", 1, 1.03, 70, apex=2.8)
_SIH3 = centre("Si") + cone("H", 1, 3.2, 108, turn=90) + cone("H", 2, 1.49, 52)
_OF2 = centre("O") + cone("F", 2, 2.3, 51.5)
_HCP = on_axis(("C", 0.0), ("P", 2.3), ("H", -1.07))
_NIF2_AQUA = centre("Ni") + ring("F", 2, 1.85, turn=90) + waters(2.0)
_MN2OF2 = on_axis(("Mn", 1.8), ("Mn", -1.8), ("O", 0.0), ("F", 3.62), ("F", -3.62))

SYSTEMS = {
    # Single bonds: fully broken, half broken, and beside a core potential.
    "HCl": bond(diatomic("Cl", "H", 4.0), "6-31g", (2, 2), "Cl 3pz,H 1s"),
    "CH3Cl": bond(_CH3CL, "6-31g", (2, 2), "C 2pz,Cl 3pz"),
    "ICl": bond(
        diatomic("I", "Cl", 3.6), "def2-svp", (2, 2), "I 5pz,Cl 3pz", active="I 5pz,Cl 3pz"
    ),
    # A bond of a radical, and two bonds at once.
    "SiH3": bond(_SIH3, "6-31g", (3, 3), "Si 3py,Si 3pz,1 H 1s", spin=1),
    "OF2": bond(_OF2, "6-31g", (4, 4), "O 2px,O 2pz,F 2px,F 2pz"),
    # Double bonds.
    "CH2NH": bond(_CH2NH, "6-31g", (4, 4), "C 2py,C 2pz,N 2py,N 2pz"),
    "S2": bond(diatomic("S", "S", 2.9), "6-31g", (8, 6), "S 3p", active="S 3p", spin=2),
    # Triple bonds.
    "P2": bond(diatomic("P", "P", 4.5), "6-31g", (6, 6), "P 3p"),
    "CS": bond(diatomic("C", "S", 3.2), "def2-svp", (6, 6), "C 2p,S 3p"),
    "HCP": bond(_HCP, "6-31g", (6, 6), "C 2p,P 3p"),
    # Only the titanium atom is in its lowest spin state.
    "S": System(ATOMS, centre("S"), "def2-svp", (4, 3), "S 3p"),
    "Ti": d_shells(ATOMS, centre("Ti"), "def2-svp", 2, auto=True, spin=2),
    "Cr": System(ATOMS, centre("Cr"), "def2-svp", (6, 6), "Cr 3d,Cr 4s", "Cr 3d,Cr 4s", spin=4),
    "Mn2+": d_shells(ATOMS, centre("Mn"), "6-31g", 5, auto=True, spin=3, charge=2),
    **in_two_spins("TiCl2", (2, 0), linear("Ti", "Cl", 2.3), "3-21g", 2, auto=True),
    **in_two_spins("V(NH3)2", (3, 1), centre("V") + ammonias(2.15), "3-21g", 3, charge=2),
    **in_two_spins("CrF3", (3, 1), planar("Cr", "F", 3, 1.73), "6-31g", 3, auto=True),
    **in_two_spins("MnH2", (5, 3), linear("Mn", "H", 1.69), "def2-svp", 5, auto=True),
    **in_two_spins("FeCl4", (5, 1), tetrahedral("Fe", "Cl", 2.19), "lanl2dz", 5, charge=-1),
    **in_two_spins("CoF6", (4, 0), octahedral("Co", "F", 1.9), "3-21g", 6, charge=-3),
    **in_two_spins("NiF2(H2O)2", (2, 0), _NIF2_AQUA, "3-21g", 8),
    **in_two_spins("CuF4", (2, 0), planar("Cu", "F", 4, 1.75), "6-31g", 8, charge=-1),
    # The lowest total spin of high-spin ions. The iron dimer has mixed valence, Fe(II) and Fe(III).
    "Cr2O2": d_shells(CLUSTERS, dimer("Cr", 2.7, "O", 2, 1.8), "3-21g", 6, charge=2),
    "Mn2OF2": d_shells(CLUSTERS, _MN2OF2, "lanl2dz", 10),
    "Fe2F3": d_shells(CLUSTERS, dimer("Fe", 2.7, "F", 3, 1.95), "lanl2dz", 11, spin=1, charge=2),
    "Ni2(OH)2": d_shells(CLUSTERS, dimer("Ni", 2.9, "OH", 2, 1.9), "3-21g", 16, charge=2),
    "Ti3O3": d_shells(CLUSTERS, trimer("Ti", 3.3, "O", 1.82), "lanl2dz", 3, spin=1, charge=3),
    "Cu3(OH)3": d_shells(CLUSTERS, trimer("Cu", 3.3, "OH", 1.87), "lanl2dz", 27, spin=1, charge=3),
}
