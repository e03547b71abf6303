"""Front ends that build a problem from a specification and call `solve`."""

from .old_pickles import restore_old_names

restore_old_names()
