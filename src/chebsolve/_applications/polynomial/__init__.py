"""Minimax polynomials."""
