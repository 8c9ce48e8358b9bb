"""The perturbation method for one channel, which is `method="cpm"`."""
