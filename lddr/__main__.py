"""`python -m lddr`."""

from lddr.cli.main import main

if __name__ == "__main__":
    main()
