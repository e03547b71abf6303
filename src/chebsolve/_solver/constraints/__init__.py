"""The kinds of constraint.

`block.py` has the interfaces `Block` and `Cones`, which `discs.py`, `intervals.py` and `balls.py`
each implement for one kind. `feasible_set.py` joins a problem's blocks into its constraint set,
so that the rest of the solver need not know their kinds.
"""

from .balls import Balls
from .block import Block
from .intervals import Intervals

BLOCK_TYPES: dict[str, type[Block]] = {"linear": Intervals, "norm": Balls}
"""The type of block for each kind of constraint that a caller can pass in `constraints`."""
