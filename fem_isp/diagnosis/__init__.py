"""Every reason to doubt a result. No other package warns. Start with ``diagnose.py``."""
