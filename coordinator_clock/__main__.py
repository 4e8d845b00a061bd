import sys

from coordinator_clock.cli import main

if __name__ == "__main__":
    sys.exit(main())
