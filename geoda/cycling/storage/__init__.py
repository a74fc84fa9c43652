"""A run's folder: committing cycles to it, resuming from it, and opening it."""
