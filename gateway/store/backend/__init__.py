"""A backend and its buckets as the vendor shows them, records included."""
