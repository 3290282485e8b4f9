"""Pictures of recordings and results, drawn with no display and without DOLFINx."""
