"""One module for each file format; `detect.open_variables` chooses among them."""
