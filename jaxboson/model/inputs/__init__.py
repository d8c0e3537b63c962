"""What users give as numbers, names, arrays and tables: how each is read and checked."""
