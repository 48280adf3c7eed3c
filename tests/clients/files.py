"""Folders to transfer, and their content in a form that compares and prints well."""

import hashlib
import os

from tests.support.uploads import random_bytes

BIG = "big 大+file.bin"
AWKWARD = "a b+c%20d 100%.txt"
SMALL = {AWKWARD: b"awkward", "照片/春节 1.txt": "你好".encode(), "empty": b""}
MODIFIED = 1_600_000_000


def make_tree(folder, big_size):
    for name, data in {**SMALL, BIG: random_bytes(big_size)}.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        touch(path, MODIFIED)
    return folder


def touch(path, seconds):
    os.utime(path, (seconds, seconds))


def files(folder):
    return {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}


def digest(data):
    return hashlib.sha256(data).hexdigest()


def digests(folder):
    return {name: digest(path.read_bytes()) for name, path in files(folder).items()}


def sizes(folder):
    return {name: path.stat().st_size for name, path in files(folder).items()}


def times(folder):
    return {name: path.stat().st_mtime for name, path in files(folder).items()}
