"""From a source to its traces, and back by the adjoint."""
