"""The functional's terms, ours and the user's, as symbols that belong to no mesh yet."""
