import sys

from ot_rss.command.main import main

if __name__ == "__main__":
    sys.exit(main())
