"""The samples of any format: their roles, filters, joins and codes."""
