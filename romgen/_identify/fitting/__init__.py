"""Polynomial state equations for scaled samples: their order, their terms and their weights."""
