"""Files: fields and tables in, results out."""
