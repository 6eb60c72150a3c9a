"""The local methods of the default search and of `local`. The polish has its own."""
