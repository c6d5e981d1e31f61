"""`missing="pairwise"`: fit the table with its gaps filled, and then undo the filling."""
