"""The vibrated fluid bed dryer of Elkhashap and Abel."""
