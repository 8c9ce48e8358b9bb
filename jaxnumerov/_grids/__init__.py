"""From a problem to plain arrays: choosing a grid, and sampling the potential on it."""
