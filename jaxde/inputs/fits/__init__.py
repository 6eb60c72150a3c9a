"""`fit`: from a model and data with gaps to the residuals that `minimize` gets."""
