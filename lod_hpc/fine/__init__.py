"""Everything that Firedrake does: fine matrices, loads, meshes and expressions."""
