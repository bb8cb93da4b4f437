"""A field's times: their order, a period of them, and steps of equal length."""
