"""The properties of the methods, measured; and new methods by the same construction.

H = ωh is the frequency at which the coefficients are fitted, and s that of the equation y″ = -s²y
in units of the step. A `method` is a name, or a result of `design`.
"""

from ._design import design
from ._local_error import local_error
from ._phase_lag import coefficients, phase_lag, phase_lag_order
from ._stability import is_periodic, periodicity_interval, stability_polynomials

__all__ = [
    "coefficients",
    "design",
    "is_periodic",
    "local_error",
    "periodicity_interval",
    "phase_lag",
    "phase_lag_order",
    "stability_polynomials",
]
