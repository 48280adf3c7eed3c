"""Which buckets there are, who may reach them, and their settings."""
