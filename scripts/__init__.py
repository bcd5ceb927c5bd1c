"""Set-up, benchmarks and maintenance. Run one as `python -m scripts.NAME`."""
