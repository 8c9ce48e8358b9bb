"""Run by test_failures under a cap on memory. It prints each oversized call that is not refused."""

import os
import resource

# The address space of threads counts against the cap, and their number follows that of the cores.
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))


def calls():
    import numpy as np

    import jaxnumerov as jn

    bump, many = jn.potentials.Gaussian(-1.0, 1.0), np.linspace(1, 2, 10**5)
    well, spring = jn.Radial(jn.potentials.WoodsSaxon(), 15.0), jn.Line(lambda x: x * x)
    drum = jn.Line(np.zeros_like, 0, 1, kinetic=lambda x: x)
    ring, rotor = jn.Periodic(np.cos, 2 * np.pi), jn.Rotor({2: bump}, {0: 0.0, 2: 0.5}, 6.0)
    wide, deep = (
        jn.Coupled([(np.ones((len(x), len(x))), bump)], 8.0, l=[0] * len(x), thresholds=x)
        for x in (np.zeros(500), [0, 1e12])
    )
    yield "steps", lambda: jn.phase_shifts(well, 1e20)
    yield "steps", lambda: jn.phase_shifts(jn.Radial(jn.potentials.LennardJones(100, 1)), 1e18)
    yield "steps", lambda: jn.poles(jn.Line(bump), 1e20)
    yield "steps", lambda: jn.count_states(spring, 1e30)
    yield "steps", lambda: jn.count_states(drum, 1e30)
    yield "steps", lambda: jn.s_matrix(deep, 2.0)
    yield "too fine", lambda: jn.bands(ring, 0, grid=10**10)
    yield "too fine", lambda: jn.s_matrix(deep, 2.0, grid=10**9)
    yield "too large", lambda: jn.bands(ring, 10**9)
    yield "too large", lambda: jn.inelastic(rotor, 1e12)
    yield "too large", lambda: jn.Rotor({9000: bump}, {0: 0.0, 9000: 1.0})
    yield "l_max", lambda: jn.elastic(well, 1e12, 0.5)
    yield "too many", lambda: jn.Line(bump, 1, 2, breakpoints=np.linspace(1, 2, 10**6))
    yield "too many", lambda: jn.Coupled(bump, l=np.zeros(10**5))
    yield "too many", lambda: jn.bound_states(wide, 0)
    yield "too many", lambda: jn.poles(wide, 1.0)
    yield "GB", lambda: jn.Coupled(bump, l=range(10**10))
    yield "GB", lambda: jn.phase_shifts(well, np.broadcast_to(1.0, 10**11))
    yield "GB", lambda: jn.phase_shifts(well, many[:, None], 0 * many)
    yield "GB", lambda: jn.bands(ring, 0 * many[:, None], many)
    yield "GB", lambda: jn.elastic(well, many, many)
    yield "GB", lambda: jn.s_matrix(wide, many)
    yield "GB", lambda: jn.inelastic(rotor, many, many)
    yield "GB", lambda: jn.phase_shifts(well, many[:600]).wavefunction(np.tile(many, 10))


if __name__ == "__main__":
    from jaxnumerov import SolveError

    for index, (words, call) in enumerate(calls()):
        try:
            call()
            print(index, "was not refused")
        except (ValueError, SolveError) as error:
            if words not in str(error):
                print(index, error)
