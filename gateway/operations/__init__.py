"""The flows: each turns one S3 operation into calls to a backend."""
