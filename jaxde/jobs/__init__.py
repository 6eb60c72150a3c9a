"""From the user's options to a checked job, and from its outcomes to a `Result`."""
