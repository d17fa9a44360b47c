"""What each command does: a case in, results out."""
