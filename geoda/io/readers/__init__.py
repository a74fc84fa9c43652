"""The readers of observation files. A new format is a `Reader` and an entry in its family's READERS.

The families are `satellites`, `systems`, `in_situ` and `tables`, and `registry` puts them in order. The other
modules hold what they share.
"""
