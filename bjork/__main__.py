"""``python -m bjork``."""

from bjork.cli.main import main

if __name__ == "__main__":
    main()
