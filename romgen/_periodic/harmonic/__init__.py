"""Frequency responses by harmonic balance. They are cheaper than a sweep, but lack stability."""
