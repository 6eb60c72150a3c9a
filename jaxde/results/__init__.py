"""From the outcomes of runs to a `Result`: its messages, its tables, its file and its derivatives."""
