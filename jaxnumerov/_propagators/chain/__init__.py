"""The one recurrence that every solver runs: a chain of links, and its derivative.

Arrays here have the edges or sectors on their first axis and the elements on their last.
"""

from .links import Links, Matrix, Outline
from .shooting import Shot, shoot, shoot_both_ways
from .solution import Solution, from_left, from_right, joined, shoot_and_wind

__all__ = [
    "Links",
    "Matrix",
    "Outline",
    "Shot",
    "Solution",
    "from_left",
    "from_right",
    "joined",
    "shoot",
    "shoot_and_wind",
    "shoot_both_ways",
]
