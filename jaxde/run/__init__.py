"""One run: its task, its stages, the policy that orders them, and the loop through a stage."""
