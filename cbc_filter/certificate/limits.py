"""The largest certificate that is read. Past these comes a quick refusal."""

FILE_BYTES = 64 * 2**20
NESTING = 32
LISTS = 2_000_000  # and objects, in all
NUMBER_CHARACTERS = 8000
DEGREE = 64
TERMS = 200_000  # that a polynomial of the checker could have, counted from its degree and variables
GRAM_ROWS = 500
FACTORS = 4  # of one sum of squares
