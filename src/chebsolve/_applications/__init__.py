"""Front ends that build a problem from a specification and call `solve`."""
