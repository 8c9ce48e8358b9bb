"""Tails and ends that follow no simple law, and what following them costs."""

import numpy as np
import pytest

import jaxnumerov as jn

from .support import close


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e7])
def test_a_formula_that_cancels_at_a_singular_end(unit):
    """Hulthén's ground state."""
    line = jn.Line(lambda x: -5 / (np.exp(x / unit) - 1), 0, kinetic=unit**2)
    close(jn.bound_states(line, 0).energy, -4.0, rtol=1e-9)


@pytest.mark.parametrize("unit", [3e-10, 1e12])
def test_a_side_on_which_the_potential_vanishes_borrows_a_length(unit):
    """The levels of -6/cosh² are -4 and -1."""
    line = jn.Line(lambda x: -6 / np.cosh(x / unit + 400) ** 2, kinetic=unit**2)
    close(jn.bound_states(line, [0, 1]).energy, [-4.0, -1.0], rtol=1e-9)
