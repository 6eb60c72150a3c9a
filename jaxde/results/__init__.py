"""From the outcomes of runs to a `Result`: its words, its tables, its file and its derivatives."""
