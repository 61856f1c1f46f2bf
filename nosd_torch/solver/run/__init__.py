"""The jobs that solve a Hamiltonian or a scan, their results, and their stored form."""
