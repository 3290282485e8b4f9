"""How far the contraction's answer can be trusted."""
