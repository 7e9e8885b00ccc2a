"""Experiments on methods: side by side, under refinement, and weak against strong convergence."""

from fvi.studies.comparison import compare
from fvi.studies.oscillation import weak_strong
from fvi.studies.refinement import refine
from fvi.studies.table import Table

__all__ = ["Table", "compare", "refine", "weak_strong"]
