"""Showing that a solve which turns out to be long is under way, on a terminal or in a notebook."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

#: Seconds after which the display appears.
_PATIENCE = 2.0
#: Held by the one solve that is watched. Those within it, or in other threads, show nothing more.
_watching = threading.Lock()
#: The display, once it has appeared.
_shown: list[Any] = []


def _show() -> None:
    from rich.console import Console
    from rich.errors import LiveError
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), TimeElapsedColumn()
    display = Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    display.add_task("Solving", total=None)
    try:
        display.start()
    except LiveError:
        # Another bar, such as that of a fit, has the terminal.
        return
    _shown.append(display)


@contextmanager
def watched() -> Iterator[None]:
    """The display is gone again once the work is done, or has been interrupted."""
    seen = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not (seen and _watching.acquire(blocking=False)):
        yield
        return
    timer = threading.Timer(_PATIENCE, _show)
    try:
        timer.start()
        yield
    finally:
        timer.cancel()
        timer.join()
        while _shown:
            _shown.pop().stop()
        _watching.release()


def with_progress(items: Sequence[T], description: str) -> Iterator[T]:
    """The `items`, with a bar of their own in any display."""
    bars: dict[Any, Any] = {}
    for index, item in enumerate(items):
        for display in _shown if len(items) > 1 else []:
            if display not in bars:
                bars[display] = display.add_task(description, total=len(items))
            display.update(bars[display], completed=index)
        yield item
    for display, bar in bars.items():
        display.remove_task(bar)
