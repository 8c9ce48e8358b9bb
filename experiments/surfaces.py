"""CPU times of a collision on a surface, and of a photodissociation spectrum.

Run `python -m experiments.surfaces`. Each job runs twice, since the first run may compile.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn
from jaxnumerov.potentials import Gaussian, Morse, legendre_terms


def transition(deformation: float) -> jax.Array:
    """The 0 → 2 probability of a neutron on a deformed Woods–Saxon well, for J = 2."""

    def surface(r: jax.Array, cosine: jax.Array) -> jax.Array:
        radius = 5 * (1 + deformation * (1.5 * cosine**2 - 0.5))
        return (-50 - 5j) / (1 + jnp.exp((r - radius) / 0.6))

    rotor = jn.Rotor(legendre_terms(surface, [0, 2, 4]), {0: 0.0, 2: 1.0}, kinetic=20.0)
    return abs(jn.s_matrix(rotor.channels(2), 10.0).s_matrix[0, 1]) ** 2


def spectrum(coupling: float) -> jax.Array:
    """The dissociation strength, summed over 100 energies."""
    ground = jn.bound_states(jn.Radial(Morse(40000, 1.2, 2.5), kinetic=2.1), 0)
    curves = [
        ([[1, 0], [0, 0]], Morse(15000, 1.3, 2.0)),
        ([[0, 0], [0, 1]], lambda r: 5500 * np.exp(-4 * (r - 1.4))),
        ([[0, 1], [1, 0]], coupling * Gaussian(1.0, 2.0)),
    ]
    excited = jn.Coupled(curves, 12.0, r_min=0.7, l=[0, 0], thresholds=[20000, 0], kinetic=2.1)
    waves = jn.s_matrix(excited, np.linspace(5300, 5400, 100))
    return (abs(ground.matrix_elements(lambda r: np.array([1.0, 0.0]), waves)) ** 2).sum()


def main() -> None:
    for job, argument in ((transition, 0.2), (spectrum, 300.0)):
        for kind, function in (("value", job), ("gradient", jax.grad(job))):
            for run in ("first", "second"):
                start, result = time.process_time(), float(function(argument))
                seconds = time.process_time() - start
                print(f"{job.__name__:10} {kind:8} {run:6} {seconds:6.2f} s  {result:.9g}")


if __name__ == "__main__":
    main()
