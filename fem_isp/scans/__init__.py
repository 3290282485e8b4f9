"""The scanner toolkit, which is a client of the core. Start with ``route.py``."""
