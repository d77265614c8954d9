"""Layout, dtypes, borders, windows and the registry: the rules that every operation shares."""
