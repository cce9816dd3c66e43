"""The reduced model: its energy, terms and structure, and the Galerkin projection."""
