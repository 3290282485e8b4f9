"""Every reason that the core has to doubt a result. It changes nothing. Start with ``diagnose.py``."""
