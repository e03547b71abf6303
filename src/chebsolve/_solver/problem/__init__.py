"""The problem as the solver holds it: checked numbers, their scales, and the order of the rows."""
