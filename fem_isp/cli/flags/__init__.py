"""The flags, by topic. Nothing here imports DOLFINx, so that help comes at once."""
