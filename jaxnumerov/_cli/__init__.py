"""The `jaxnumerov` command."""

import contextlib
import os
import sys
import warnings
from typing import Any

import jax
import platformdirs
import typer

from . import levels, scattering

app = typer.Typer(
    help="Solve the radial Schrödinger equation to a stated accuracy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (scattering.resonances, scattering.phase_shifts, levels.levels, scattering.elastic):
    app.command()(_command)


def _cache_compilations() -> None:
    """Keep compiled kernels between runs, unless the user has set up JAX's cache already."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            folder = platformdirs.user_cache_dir("jaxnumerov", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def main() -> None:
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    _cache_compilations()
    try:
        app(prog_name="jaxnumerov")
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        sys.exit(f"Error: {error}")
