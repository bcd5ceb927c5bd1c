"""`python -m romgen`."""

from romgen.cli import main

if __name__ == "__main__":
    main()
