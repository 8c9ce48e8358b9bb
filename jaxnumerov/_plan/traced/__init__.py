"""Planning under `jit`, where shapes are fixed before any value is known.

A plain call adds windows and steps until it has enough. Here their number is given, and only their
places are computed. What a grid must serve, and the models of the local error, are the same.
"""
