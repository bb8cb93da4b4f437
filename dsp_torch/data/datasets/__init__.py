"""The data that come with the package: two recorded fields, and simulations."""
