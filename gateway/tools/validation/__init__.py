"""`validate`: how well a site does on recorded data."""
