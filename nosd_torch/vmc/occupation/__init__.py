"""Monte Carlo over occupation strings: which orbitals hold an electron of each spin."""
