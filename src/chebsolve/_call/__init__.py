"""What the caller passed: checks, coercion and limits."""
