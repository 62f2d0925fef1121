"""One SQLite file: samples and results, checkpoints, and the audit trail."""
