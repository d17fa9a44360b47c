"""[rain] in each of its forms."""
