"""Sequences that could lose or corrupt data, on buckets without locks."""
