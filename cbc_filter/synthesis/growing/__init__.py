"""Growing a certified set: first guesses, the steps of one round, and stages of rising degree."""
