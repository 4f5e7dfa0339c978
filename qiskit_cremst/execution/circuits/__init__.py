"""The circuits that are sent: a user's circuit, its settings, and templates for many of them."""
