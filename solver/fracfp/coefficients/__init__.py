"""Users' data as fields of x and t."""
