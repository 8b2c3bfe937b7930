"""What CSV and Parquet inputs share."""
