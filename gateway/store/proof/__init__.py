"""What is known of a multipart upload, and how to show that it was merged."""
