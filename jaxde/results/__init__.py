"""From outcomes to a `Result`: its messages, its tables, its file and its derivatives."""
