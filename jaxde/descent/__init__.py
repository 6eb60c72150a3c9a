"""Local descent inside a box, for the polish."""
