"""The caller's arguments, checked: the question that is designed to, and audited against."""
