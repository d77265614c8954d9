"""Slow, obvious definitions in plain NumPy. They share no code with gpufilt."""
