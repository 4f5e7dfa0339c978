"""A prior for distributions in which some strings stand out."""
