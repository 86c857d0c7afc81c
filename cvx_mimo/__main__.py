import sys

from cvx_mimo.cli import main

if __name__ == "__main__":
    sys.exit(main())
