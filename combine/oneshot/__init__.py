"""Methods that need only the draws of each subset."""
