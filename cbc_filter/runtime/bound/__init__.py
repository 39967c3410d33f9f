"""The bound of one held step. Each file follows a section of docs/theory/step-bound.md, which has the proof.

suprema     "sup": bounds of polynomials over the box
series      The undisturbed flow
deviation   The distance from it
tube        The tube test
step        the enclosure of the next state, from all of the above
barrier     The barrier test, and Continuous feedback
replay      Exact replay: the same tests again, in ball arithmetic
"""
