"""Reading objects, and verifying their bytes."""
