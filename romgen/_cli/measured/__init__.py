"""The commands that take measured runs."""
