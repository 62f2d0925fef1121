"""Linear dynamic models from recorded inputs and readings alone."""
