"""Sparing NumPy's temporary arrays the cost of fresh pages."""

import numpy as np

#: The bytes of the largest temporary arrays of coupled channels. glibc heeds up to twice as many.
_BLOCK = 2**24


def keep_heap() -> None:
    """Have the allocator reuse the memory of temporary arrays.

    glibc returns freed memory to the system once it exceeds twice the largest block that has been
    freed so far (see M_MMAP_THRESHOLD in mallopt(3)). Early in a process that is a megabyte or so,
    and a sixth of the time then goes to page faults. This block is never touched, so it costs
    nothing, and with other allocators it does nothing.
    """
    np.empty(_BLOCK, np.uint8)
