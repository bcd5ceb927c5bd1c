"""The XPPAUT reader."""
