"""A sweep across processes with `jax.distributed`. Each writes its share as part-RANK.npy.

Under SLURM or Open MPI, JAX finds the coordinator and the ranks by itself.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

import jaxnumerov as jn

from .problems import woods_saxon


def _keep_collectives_on_loopback() -> None:
    """The CPU back end listens on the host name's address, and has no setting for another."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--energies", type=int, default=2**20, help="a multiple of the devices")
    parser.add_argument("--coordinator", help="HOST:PORT of rank 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    arguments = parser.parse_args()
    address = arguments.coordinator
    local = bool(address) and address.startswith("127.")
    if local:
        _keep_collectives_on_loopback()
    bind = address if local else None
    jax.distributed.initialize(
        address, arguments.processes, arguments.rank, coordinator_bind_address=bind
    )

    problem, energy = woods_saxon(), np.linspace(1, 1000, arguments.energies)
    # Choosing a grid is deterministic, so each process chooses the same one by itself.
    grid = jn.phase_shifts(problem, np.linspace(1, 1000, 200)).grid
    sharding = NamedSharding(Mesh(np.array(jax.devices()), "energy"), jax.P("energy"))
    shared = jax.make_array_from_callback(energy.shape, sharding, lambda index: energy[index])
    delta = jax.jit(lambda e: jn.phase_shifts(problem, e, grid=grid).delta)(shared)
    rows = [np.c_[energy[shard.index], shard.data] for shard in delta.addressable_shards]
    np.save(arguments.folder / f"part-{jax.process_index()}.npy", np.vstack(rows))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
