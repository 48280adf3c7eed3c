"""Runs one target of fuzz/targets.py under atheris, from the repository's root:

    .venv/bin/pip install atheris
    .venv/bin/python -m fuzz head -max_total_time=60

Options after the target's name are libFuzzer's. A failing input is saved as `crash-<hash>`;
give that file's name in place of the options to run it again, then make it a test.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gateway", "fuzz", "email", "multipart"]):
    from fuzz.targets import TARGETS


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"usage: python -m fuzz {'|'.join(TARGETS)} [libFuzzer options]")
    target = TARGETS[sys.argv[1]]
    arguments = [sys.argv[0], "-timeout=5", *sys.argv[2:]]
    if all(each.startswith("-") for each in arguments[1:]):
        corpus = Path(tempfile.mkdtemp(prefix="fuzz-corpus-"))
        for number, seed in enumerate(target.seeds):
            (corpus / str(number)).write_bytes(seed)
        arguments.append(str(corpus))
    atheris.Setup(arguments, target.check)
    atheris.Fuzz()


main()
