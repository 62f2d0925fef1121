"""The site file: its schema, its errors, and what is built from it."""
