"""Replacing attributes for a while. A search does so too often for `unittest.mock`."""

from contextlib import contextmanager


@contextmanager
def replaced(*patches):
    """Each patch is (owner, name, stand-in). A name that no longer exists is an error."""
    originals = [(owner, name, getattr(owner, name)) for owner, name, _ in patches]
    for patch in patches:
        setattr(*patch)
    try:
        yield
    finally:
        for original in reversed(originals):
            setattr(*original)
