"""The rescue of problems that the first pass left undecided: refinement, and further attempts."""

from .attempts import rescue, search_after, stages_of
from .search import Search, best_decision

__all__ = ["Search", "best_decision", "rescue", "search_after", "stages_of"]
