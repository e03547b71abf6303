"""The kinds of constraint. Each is one file here, with its block and its cones."""

from .balls import Balls
from .block import Block
from .intervals import Intervals

BLOCKS: dict[str, type[Block]] = {"linear": Intervals, "norm": Balls}
"""The block that serves each kind that a caller's `constraints` can name."""
