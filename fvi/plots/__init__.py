"""Figures. Matplotlib loads when the first is drawn."""

from fvi.plots.methods import method_styles
from fvi.plots.solutions import plot_solution
from fvi.plots.style import figure

__all__ = ["figure", "method_styles", "plot_solution"]
