"""Weights for antenna and sonar arrays."""
