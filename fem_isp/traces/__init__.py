"""What the sensors heard, and what can be read off it."""
