"""The rescue: refinements and further attempts for problems that the first pass leaves undecided.

`chunk` and JAX's driver call it. `attempts` has the loop and its stages, `schedule` lists the
attempts and chooses each lane's next phase, `state` has the state with the best point and bound so
far, and `refine` improves a point in the caller's data.
"""

from .attempts import rescue, rescue_stages, start_rescue
from .state import RescueState, best_decision

__all__ = ["RescueState", "best_decision", "rescue", "rescue_stages", "start_rescue"]
