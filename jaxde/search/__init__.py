"""One run: the objective, the stop rules, the loop, recorders, polish and the gradient rule."""
