"""What all algorithms share: the hooks, the state of a run, and one generation."""
