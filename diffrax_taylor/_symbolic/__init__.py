"""SymPy in and out. Importing a module here imports SymPy."""
