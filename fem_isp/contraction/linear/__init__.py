"""The linear solve of each iteration."""
