"""`python -m jaxuq`, the same as the `jaxuq` command."""

from ._app.cli import main

if __name__ == "__main__":
    main()
