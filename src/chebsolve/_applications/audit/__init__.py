"""The judge of every design. It imports none of the code that makes one.

`judge.py` decides. The other modules put a front end's arguments to it as a `Question`, with rows
and responses of their own. All of it is in NumPy and double precision, whatever the design's
library, and reads only the answer, its peaks and its multipliers.
"""
