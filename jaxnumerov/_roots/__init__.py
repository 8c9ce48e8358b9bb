"""Finding levels, bands and poles, where the solutions from the two ends match."""
