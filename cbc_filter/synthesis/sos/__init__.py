"""Sum-of-squares machinery: from an obligation to a convex program, its solution, and an exact proof."""
