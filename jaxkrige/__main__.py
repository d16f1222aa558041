import sys

from jaxkrige._cli import main

if __name__ == "__main__":
    sys.exit(main())
