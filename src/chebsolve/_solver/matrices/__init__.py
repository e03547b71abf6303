"""The kinds of matrix. Each is one file here, and `matrix.py` has the interface that they share."""
