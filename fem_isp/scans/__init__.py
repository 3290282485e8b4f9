"""A scan before it is fitted: its band, noise, region, speed and phase, and a backprojection."""
