"""What a study of design storms returns, and its files."""
