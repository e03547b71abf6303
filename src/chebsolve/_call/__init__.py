"""Turn the arguments of `solve` into a checked `Call`, which a driver can solve.

`inputs.py` does the checking, with the help of `coerce.py` for arrays, `options.py` for scalar
options, `constraints.py` and `limits.py`. `method.py` then chooses the method. `structured.py` and
`fourier.py` define the matrices that are not stored, `progress.py` shows progress bars, and
`advice.py` prepares the warnings after the solve. The front ends reuse many of the checks.
"""
