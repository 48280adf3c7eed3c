"""The gateway measured beside nginx and rclone. docs/performance.md gives the method."""
