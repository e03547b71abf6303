"""The rescue: refinements and further attempts for the problems that the first pass leaves
undecided.

`chunk` and JAX's driver call it. `attempts` has the loop and its stages, `schedule` lists the
attempts and chooses each lane's next phase, `search` has the state with the best point and bound so
far, and `refine` improves a point in the caller's data.
"""

from .attempts import rescue, search_after, stages_of
from .search import Search, best_decision

__all__ = ["Search", "best_decision", "rescue", "search_after", "stages_of"]
