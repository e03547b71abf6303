"""The front end for the weights of antenna and sonar arrays, `design_array`.

Start with `design.py`, which has the public call. `statement.py` states the problem for the
exchange loop, with the rows of `elements.py`. `region.py` puts coordinates on the sidelobe region,
`surface.py` searches it for peaks if the array is not a line, and `advice.py` words the warnings.
"""
