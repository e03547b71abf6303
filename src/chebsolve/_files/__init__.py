"""Problem files in, result files out."""
