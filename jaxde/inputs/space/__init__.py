"""Where a search looks, and how it ranks what it finds."""
