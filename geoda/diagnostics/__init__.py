"""Whether an analysis is any good: statistics of its feedback, and findings in plain words."""

from geoda.diagnostics.feedback import Finding
from geoda.diagnostics.review import findings
from geoda.diagnostics.scores import statistics

__all__ = ["Finding", "findings", "statistics"]
