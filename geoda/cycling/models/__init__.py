"""The models that a run can cycle: a Python function, or a program of its own."""
