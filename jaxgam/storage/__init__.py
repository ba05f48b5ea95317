"""The file format and its migrations. See docs/saving.md."""
