"""Opening a file as named arrays or a table, whatever they mean."""
