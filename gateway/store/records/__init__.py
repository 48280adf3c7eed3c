"""S3 facts that have no place at the vendor, kept there as small hidden objects."""
