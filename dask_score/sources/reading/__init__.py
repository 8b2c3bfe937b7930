"""The files of any format: finding them, telling when they change, and fetching their bytes."""
