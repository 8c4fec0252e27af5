"""`python -m fastcapce`, the same as the `fastcapce` command."""

import sys

from fastcapce._command import main

if __name__ == "__main__":
    sys.exit(main())
