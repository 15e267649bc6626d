"""`python -m jaxuq`, the same as the `jaxuq` command."""

from ._cli.commands import main

if __name__ == "__main__":
    main()
