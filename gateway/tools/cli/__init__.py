"""The `softsensor` command."""
