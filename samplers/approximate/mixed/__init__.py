"""Mixed-effects regression: Zhou, Ormerod and Grazian's sparse EP, and its correction."""
