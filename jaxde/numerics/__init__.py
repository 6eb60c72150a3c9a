"""Random words and arithmetic that give the same bits on every processor."""
