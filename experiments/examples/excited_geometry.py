"""The bond length and the frequency of an excited state: the singlet Pi state of BH."""

import tempfile
from pathlib import Path

import nosd_torch as nosd


def main(basis="6-31g", **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bh.xyz")
        path.write_text("2\n\nB 0 0 0\nH 0 0 1.2\n")
        found = nosd.relax(path, basis, frozen="auto", irrep="Pi", frequencies=True, **options)
    length = found["positions"][1][2] - found["positions"][0][2]
    print(f"{found['term']}: {length:.4f} angstrom, {found['frequencies'][0]:.0f} / cm")
    return length


if __name__ == "__main__":
    main()
