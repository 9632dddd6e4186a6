"""Tables in text files and workbooks: matrices, edge lists and samples."""
