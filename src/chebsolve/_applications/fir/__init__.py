"""Minimax FIR filters."""
