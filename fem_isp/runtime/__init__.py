"""What every layer needs: errors, ranks, memory, safe writing, and loading DOLFINx."""
