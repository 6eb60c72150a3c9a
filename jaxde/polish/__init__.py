"""The methods of `polish=`: local descent inside a box, with no regard for constraints."""
