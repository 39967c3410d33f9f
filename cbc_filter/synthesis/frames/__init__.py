"""Where a round of the search takes place: its coordinates, its symmetry and its model of the plant."""
