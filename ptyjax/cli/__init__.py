"""The `ptyjax` command: arguments, progress and reports."""
