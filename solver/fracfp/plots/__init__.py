"""Pictures of stored results, drawn with no display."""
