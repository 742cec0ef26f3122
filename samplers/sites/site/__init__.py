"""A site, which runs only the model that it was given there. `answering` is one of its runs."""
