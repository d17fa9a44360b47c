"""Learning the model's own error from observed storms, and checking the bands against them."""
