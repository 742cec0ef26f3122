"""Models: a posterior density over named parameters, which can be cut down to some rows."""
