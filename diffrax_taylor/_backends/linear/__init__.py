"""The linear algebra of an implicit step."""
