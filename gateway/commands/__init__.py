"""What each `s3-gateway` command does."""
