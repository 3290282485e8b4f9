"""The functional on Hermite elements in space and time."""
