"""Moving the nuclei: a calculator for ASE, geometry optimisation and harmonic frequencies."""
