"""CompleteMultipartUpload. docs/complete.md states what it guarantees."""
