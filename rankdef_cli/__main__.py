"""`python -m rankdef_cli` is `rankdef`."""

from rankdef_cli.cli.main import main

if __name__ == "__main__":
    main()
