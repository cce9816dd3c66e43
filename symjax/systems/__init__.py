"""Full-size Hamiltonian systems."""
