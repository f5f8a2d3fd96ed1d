"""Files of runs, saved fits, and tables that hold distributions in other shapes."""
