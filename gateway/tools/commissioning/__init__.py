"""What helps to write a site file: its schema, a server's tags, a first draft, and the checks."""
