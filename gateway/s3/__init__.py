"""The client's side of the gateway: S3 as bytes in and values out, with no I/O."""
