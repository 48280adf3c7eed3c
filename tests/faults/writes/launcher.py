"""`s3-gateway` with a fix taken out, to show that the fault test notices.

python -m tests.faults.writes.launcher [FIX] serve --config FILE
"""

import sys

from gateway import cli

COMMAND = [sys.executable, "-m", "tests.faults.writes.launcher"]

FIXES = {}


def main(arguments):
    if arguments[0] in FIXES:
        FIXES[arguments.pop(0)]()
    return cli.main(arguments)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
