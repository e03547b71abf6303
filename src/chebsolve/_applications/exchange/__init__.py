"""The exchange loop, which solves the semi-infinite minimax problems of the front ends.

It samples each continuous domain, calls `solve`, finds the peaks of the error between the samples,
adds those as samples, and solves again. A front end states a `SemiInfiniteProblem` as a list of row
sets (`problem.py`), and `loop.py` runs the loop and returns a `Draft` (`draft.py`). `line.py` and
`rough.py` find peaks, and `results.py` renumbers and joins the solver's results.

Nothing here decides whether an answer is right. That is the audit's job.
"""
