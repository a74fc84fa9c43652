"""Functions from observation set to observation set. Each adds a line, with counts, to the set's history."""

from geoda.prepare.corrections import add_error, correct_elevation, remove_bias
from geoda.prepare.pipeline import Preparation
from geoda.prepare.selecting import drop_duplicates, thin, withhold
from geoda.prepare.superobservations import superobserve

__all__ = [
    "Preparation",
    "add_error",
    "correct_elevation",
    "drop_duplicates",
    "remove_bias",
    "superobserve",
    "thin",
    "withhold",
]
