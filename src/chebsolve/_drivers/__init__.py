"""The loops around the solver: the only code that knows which array library it is on."""
