"""Array helpers, and what is fixed for a whole call."""
