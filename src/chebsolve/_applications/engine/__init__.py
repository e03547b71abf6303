"""Solve a minimax problem on a continuum: sample it, solve, find the peaks, and sample those too.

A front end states a `Problem` of `Piece`s. Nothing here decides whether the answer is right.
"""
