"""The live page, `/healthz` and `/metrics`. All of it is read-only."""
