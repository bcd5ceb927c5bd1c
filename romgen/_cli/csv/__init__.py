"""Sampled signals from CSV files."""
