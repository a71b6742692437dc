"""A field as a code list: scalar instructions on short series, with no loop over the orders."""
