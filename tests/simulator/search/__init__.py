"""The random and the systematic search, and what they have found."""
