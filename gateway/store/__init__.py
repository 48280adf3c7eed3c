"""A bucket that behaves as S3's does, on any vendor."""
