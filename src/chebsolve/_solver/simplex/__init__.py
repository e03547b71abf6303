"""The revised simplex on the dual, written once for every array library."""
