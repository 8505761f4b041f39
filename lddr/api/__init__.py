"""Where labelled tables meet the engines' arrays."""
