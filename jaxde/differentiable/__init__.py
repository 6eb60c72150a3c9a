"""`solve`: one run as a pure function, with the derivatives of its optimum."""
