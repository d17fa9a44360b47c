"""Published tables that a case can name, each with its source."""
