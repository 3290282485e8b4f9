"""The curve or surface through unordered sensors."""
