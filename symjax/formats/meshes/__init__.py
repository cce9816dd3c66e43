"""Readers of mesh files, each of which gives a `MeshData`."""
