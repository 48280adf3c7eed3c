"""Locks on keys, which make conditional writes atomic. See docs/consistency.md."""
