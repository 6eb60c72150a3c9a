"""Taking in what the user gives: the box, the functions and their arguments, and a fit's data."""
