"""What a file's arrays mean as a recording."""
