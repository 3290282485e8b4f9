"""Where the sensors stand, and the domain that they surround."""
