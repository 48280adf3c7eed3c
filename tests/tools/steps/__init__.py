"""What the tools from PyPI are made to do. These modules run in the tools' venv, not in pytest."""
