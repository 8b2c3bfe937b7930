"""The job file: its YAML, its values as people type them, and its errors. `config` holds its model."""
