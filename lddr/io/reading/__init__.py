"""The stages between a file and a table: cells, header, layout, numbers and times, order, alignment."""
