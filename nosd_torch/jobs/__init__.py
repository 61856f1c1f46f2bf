"""The jobs that build on `solve`: scans, spectra, geometries, VMC and AFQMC."""
