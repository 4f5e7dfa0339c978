"""Local searches that shorten hash families and covering arrays."""
