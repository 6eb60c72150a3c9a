"""A quasi-Newton descent that slides along constraints: sequential quadratic programming."""
