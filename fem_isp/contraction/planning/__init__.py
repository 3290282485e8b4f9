"""All that is decided about a contraction before any mesh is made. Start with ``plan.py``."""
